//! Just enough SVG for the charts. Looks come from the classes in `chart.css`.

use std::fmt::Display;

/// From the left and from the top, in pixels.
pub type At = (f64, f64);

pub fn escape(text: impl Display) -> String {
    let text = crate::output::printable(text);
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub struct Svg(String);

impl Svg {
    /// `description` is for those who cannot see it.
    pub fn new((width, height): At, description: &str) -> Self {
        Self(format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" aria-label="{}">
<style>{}</style>
<rect class="paper" width="100%" height="100%" rx="8"/>
"#,
            escape(description),
            include_str!("chart.css")
        ))
    }

    pub fn text(&mut self, class: &str, (x, y): At, text: impl Display) {
        self.0 +=
            &format!("<text class=\"{class}\" x=\"{x:.1}\" y=\"{y:.1}\">{}</text>\n", escape(text));
    }

    pub fn line(&mut self, class: &str, points: &[At]) {
        let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        self.0 += &format!("<polyline class=\"{class}\" points=\"{}\"/>\n", points.join(" "));
    }

    pub fn dot(&mut self, class: &str, (x, y): At, radius: f64, tooltip: &str) {
        self.0 += &format!(
            "<circle class=\"mark {class}\" cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"{radius}\"><title>{}</title></circle>\n",
            escape(tooltip)
        );
    }

    pub fn bar(&mut self, class: &str, (x, y): At, (width, height): At) {
        self.0 += &format!(
            "<rect class=\"mark {class}\" x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height}\" rx=\"2\"/>\n"
        );
    }

    pub fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

/// A logarithmic axis that starts and ends on a power of ten.
pub struct LogAxis {
    exponents: (i32, i32),
    pixels: (f64, f64),
}

impl LogAxis {
    /// Covers `values`, which are positive, with the least at the first of `pixels`.
    pub fn covering(values: impl IntoIterator<Item = f64>, pixels: (f64, f64)) -> Self {
        let widen = |(low, high): (f64, f64), value: f64| (low.min(value), high.max(value));
        let (low, high) = values.into_iter().fold((f64::MAX, f64::MIN), widen);
        let first = low.log10().floor() as i32;
        Self { exponents: (first, (high.log10().ceil() as i32).max(first + 1)), pixels }
    }

    pub fn place(&self, value: f64) -> f64 {
        let (first, last) = self.exponents;
        let fraction = (value.log10() - f64::from(first)) / f64::from(last - first);
        self.pixels.0 + fraction * (self.pixels.1 - self.pixels.0)
    }

    /// Each power of ten, with its place.
    pub fn ticks(&self) -> impl Iterator<Item = (f64, f64)> {
        let powers = (self.exponents.0..=self.exponents.1).map(|exponent| 10f64.powi(exponent));
        powers.map(|value| (value, self.place(value)))
    }
}
