//! Keeps long work off the threads that serve callers, where it would hold up other requests.

use crate::problem::Problem;

/// Parsing this much JSON takes about half a millisecond.
const LARGE: usize = 256 << 10;

/// It fails only when the process is stopping.
pub async fn run<R: Send + 'static>(
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<R, Problem> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Problem::caller_gone())
}

/// For work that takes time in proportion to `bytes`. A little is done at once, which is cheaper.
pub async fn if_large<R: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<R, Problem> {
    if bytes > LARGE {
        run(work).await
    } else {
        Ok(work())
    }
}
