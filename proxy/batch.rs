//! Lets a busy thread do its sends in runs.

use std::task::Poll;

/// Goes behind the tasks that are ready now, and never waits for one that is not. Awaited before a
/// message is put together, it has them all do their reading first and then all their sending, each
/// from a buffer that the one before has left warm.
pub async fn join() {
    let mut waited = false;
    // `yield_now` would poll the sockets as well, at a system call each time.
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
