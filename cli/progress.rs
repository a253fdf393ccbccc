//! Progress bars on standard error. They draw only on a terminal, and vanish when dropped.

use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

/// Bars that are alive together must share this, or they would draw over each other.
static SCREEN: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// For work of `length` steps.
pub fn bar(label: &str, length: u64) -> ProgressBar {
    start(ProgressBar::new(length), label, "{msg} [{wide_bar}] {percent:>3}%, {eta} left")
}

/// For work of unknown length. It shows only how long that has taken.
pub fn spinner(label: &str) -> ProgressBar {
    start(ProgressBar::no_length(), label, "{spinner} {msg} ({elapsed})")
}

/// For a stream of unknown length, counted in bytes.
pub fn stream(label: &str) -> ProgressBar {
    start(ProgressBar::no_length(), label, "{spinner} {msg}: {bytes} at {bytes_per_sec}")
}

fn start(bar: ProgressBar, label: &str, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = SCREEN
        .add(bar)
        .with_style(style.progress_chars("=> "))
        .with_message(label.to_owned())
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}
