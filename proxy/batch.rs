//! Lets a busy thread do its sends in runs.

use std::task::Poll;

/// Lets the tasks that are ready on this thread run first, and never waits for a task that is not ready.
///
/// A task awaits this just before it puts a message together. All the ready tasks then do their reading
/// first and their sending afterwards, each from a buffer that the task before has left warm.
pub async fn join() {
    let mut waited = false;
    // `yield_now` would poll the sockets as well, at a system call each time.
    std::future::poll_fn(|cx| {
        if waited {
            return Poll::Ready(());
        }
        waited = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
