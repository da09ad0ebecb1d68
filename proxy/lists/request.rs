//! What the pipeline hands to this stage.

use crate::config::Rules;
use crate::message::path::NormalizedPath;
use crate::message::{Call, UserToken};
use std::borrow::Cow;
use std::sync::Arc;

/// What a caller wants made of a GET.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shape {
    /// All the pages as one list, and not only the page that the target names.
    pub whole: bool,
    /// One item a line, as NDJSON.
    pub lines: bool,
}

impl Shape {
    pub(super) const WHOLE: Shape = Shape {
        whole: true,
        lines: false,
    };

    /// Its part of a cache key. A stream shares the whole list's.
    pub(super) fn key_part(self) -> char {
        if self.whole { '1' } else { '0' }
    }
}

/// What a request asks for, still borrowed from it.
pub struct Lookup<'a> {
    /// Path and query as the vendor will see them.
    pub target: Cow<'a, str>,
    pub path: &'a NormalizedPath<'a>,
    pub rules: Rules,
    pub shape: Shape,
    pub user: Option<Arc<UserToken>>,
}

/// A request that its caller is allowed to make.
pub struct AllowedRequest {
    pub call: Call,
    pub path: NormalizedPath<'static>,
    pub rules: Rules,
    pub shape: Shape,
    pub gzip: bool,
}
