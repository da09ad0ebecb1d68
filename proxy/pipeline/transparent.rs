//! The steps that differ for a `transparent` caller, which is answered as the vendor would answer it.

use crate::handler::Exchange;
use crate::lists::Lookup;
use crate::message::{Response, names};
use crate::snapshot::Stack;
use http::request::Parts;

/// A bare GET of a list means the first page to the vendor, and the program relies on that.
pub fn flatten_only_if_asked(lookup: &mut Lookup, head: &Parts) {
    if !head.headers.contains_key(names::FLATTEN) {
        lookup.shape.whole = false;
    }
}

/// Has the response's header names written as the vendor writes them.
pub async fn use_vendor_case(
    upstream: &Stack,
    response: Response,
    exchange: &mut impl Exchange,
) -> Response {
    if let Some(speller) = upstream.session.speller() {
        exchange.spell_as(speller.spelling_for(&response).await);
    }
    response
}
