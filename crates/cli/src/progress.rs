//! Progress bars on standard error. They are drawn only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Creates a bar of `step_count` steps, or a spinner if that is `None`. It is cleared when dropped.
pub(crate) fn create_progress_bar(step_count: Option<u64>) -> ProgressBar {
    let template = match step_count {
        Some(_) => "{bar:30} {percent:>3}%  {msg}  {eta} left",
        None => "{spinner} {msg}  {elapsed}",
    };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = step_count.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
