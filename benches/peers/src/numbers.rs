//! Numbers as the reports write them.

/// Three significant digits, with k or M, and two decimals below one.
pub fn figure(value: f64) -> String {
    let (value, suffix) = match value {
        999_500.0.. => (value / 1e6, "M"),
        999.5.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}{suffix}")
}

/// A [`figure`] without zeros after its point.
pub fn count(value: u64) -> String {
    let figure = figure(value as f64);
    let (digits, suffix) = figure.split_at(figure.trim_end_matches(['k', 'M']).len());
    format!("{}{suffix}", digits.parse::<f64>().expect("a figure begins with a number"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_lose_only_the_zeros_after_the_point() {
        assert_eq!(
            [1_000_000, 100_000_000, 655_360, 1500].map(count),
            ["1M", "100M", "655k", "1.5k"]
        );
    }
}
