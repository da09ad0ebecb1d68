//! Waits for work below the cache while watching for the caller to hang up.
//!
//! A hang-up must not cut off a call that was sent: a write has to outdate the cache, and a reply that was
//! paid for has to be stored. So the work is never dropped. Only the caller's [`Interest`] is, which takes the
//! calls that have not been sent out of the queue.

use crate::context::{Interest, RequestContext};
use crate::handler::Exchange;
use std::pin::Pin;

/// Runs `work` to its end. Gives `interest` back unless the caller has hung up.
pub async fn see_through<F: Future>(
    mut work: Pin<&mut F>,
    exchange: &mut impl Exchange,
    context: &RequestContext,
    interest: Interest,
) -> (F::Output, Option<Interest>) {
    tokio::select! {
        biased;
        output = &mut work => (output, Some(interest)),
        () = exchange.hung_up() => {
            tracing::debug!(id = context.id(), "the caller has hung up");
            drop(interest);
            (work.await, None)
        }
    }
}
