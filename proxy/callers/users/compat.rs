//! What lets sealed tokens pass between this release and earlier ones.

use super::seals::SealedContent;
use crate::store::SealKey;

/// An earlier release wrote no upstream and no tenant into a token. Such a token is good at every upstream
/// with its URL and account.
pub fn names_no_upstream(content: &SealedContent) -> bool {
    content.upstream.is_none()
}

/// The keys that a fleet seals with: only the first, since some replicas may be of a release that cannot open
/// a token with two seals.
pub fn keys_for_fleet(own: &[SealKey]) -> &[SealKey] {
    own.get(..1).unwrap_or_default()
}
