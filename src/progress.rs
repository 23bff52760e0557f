//! Shows progress on stderr: as a bar on a terminal, and otherwise as a line in the log now and then.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ledger_store::Progress;

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub async fn with_progress_bar<T>(work: impl AsyncFnOnce(Progress) -> T) -> T {
    let progress = Progress::default();
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta:>4}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));
    let bar = bar.with_finish(ProgressFinish::AndClear);
    let redraw = async {
        let mut logged_at = Instant::now();
        loop {
            tokio::time::sleep(REDRAW_INTERVAL).await;
            let stage = progress.stage();
            bar.set_message(stage.name);
            bar.set_length(stage.total);
            bar.set_position(stage.done);
            if bar.is_hidden() && logged_at.elapsed() >= LOG_INTERVAL {
                logged_at = Instant::now();
                tracing::info!(done = stage.done, total = stage.total, "{}", stage.name);
            }
        }
    };
    tokio::select! {
        done = work(progress.clone()) => done,
        never = redraw => never,
    }
}
