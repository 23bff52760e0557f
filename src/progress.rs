//! A progress bar on stderr, where that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ledger_store::Progress;

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

pub async fn with_progress_bar<T>(work: impl AsyncFnOnce(Progress) -> T) -> T {
    let progress = Progress::default();
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta:>4}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));
    let bar = bar.with_finish(ProgressFinish::AndClear);
    let redraw = async {
        loop {
            tokio::time::sleep(REDRAW_INTERVAL).await;
            let stage = progress.stage();
            bar.set_message(stage.name);
            bar.set_length(stage.total);
            bar.set_position(stage.done);
        }
    };
    tokio::select! {
        done = work(progress.clone()) => done,
        never = redraw => never,
    }
}
