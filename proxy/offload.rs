//! Keeps long work off the threads that serve callers, where it would hold up other requests.

use crate::clock::{self, SECOND};
use crate::problem::{Code, Problem};
use std::sync::Arc;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

/// Parsing this much JSON takes about half a millisecond.
const LARGE: usize = 256 << 10;
/// How many pieces of work each thread may have handed over at once. This bounds the memory that unpacking
/// takes, and leaves blocking threads free for name look-ups and the state folder.
const MAX_AT_ONCE: usize = 3;

thread_local! {
    static TURNS: Arc<Semaphore> = Arc::new(Semaphore::new(MAX_AT_ONCE));
}

/// Starts `work` on a thread that may block. A simulation runs it as a task instead, since a second
/// thread would finish at a moment that no seed decides.
pub fn spawn<R: Send + 'static>(work: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    if clock::is_simulated() {
        tokio::spawn(async { work() })
    } else {
        tokio::task::spawn_blocking(work)
    }
}

/// Runs `work` on a thread that may block, when its turn comes. This fails only if `work` panics or the
/// process is stopping.
pub async fn run<R: Send + 'static>(
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<R, Problem> {
    let turn = TURNS.with(Arc::clone).acquire_owned().await;
    let working = spawn(move || {
        let _turn = turn;
        work()
    });
    working.await.map_err(|_| {
        Code::Overloaded
            .because("The gateway could not finish its work on this reply. Its log says why.")
            .retry_after(SECOND)
    })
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
