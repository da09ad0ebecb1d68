//! `lists.checksum`: one call that shows whether anything in a vendor's lists has changed.

use super::fault::Faults;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Checksum {
    /// Where to ask. The call must only read.
    pub path: String,
    /// The body of a POST. Without it, the call is a GET.
    pub json: Option<serde_json::Value>,
    /// The text in the reply that the checksum's hex digits follow.
    pub after: String,
    /// Parameters of a list's query that select another checksum, and so are sent along.
    #[serde(default)]
    pub params: Vec<String>,
}

impl Checksum {
    pub(super) fn validate(&self) -> Result<(), Faults> {
        let mut faults = Faults::default();
        faults.ensure(
            self.path.starts_with('/') && self.path.parse::<http::uri::PathAndQuery>().is_ok(),
            "path",
            "write the path as it follows the upstream's name, starting with `/`",
        );
        faults.ensure(
            !self.after.is_empty(),
            "after",
            "give the text that stands before the checksum",
        );
        faults.into_result()
    }
}
