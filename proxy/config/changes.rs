//! `lists.changes`: how to ask a vendor what changed in a list.

use super::fault::Faults;
use super::units::Span;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// `sort`, `range` and `ids` are each one query parameter with its value.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Changes {
    /// The item's field that says when it last changed, in RFC 3339 or Unix time.
    pub field: String,
    /// Puts the latest changes first, with a tie-breaker: "sort=-updated_at,-id".
    pub sort: Option<String>,
    /// Where there is no sort, selects the changes from {since} to {until}.
    pub range: Option<String>,
    /// Selects the items in {ids}, which are joined by commas.
    pub ids: Option<String>,
    /// The fields by which the list is ordered; `-` is falling. The id, either way, is always tried.
    #[serde(default)]
    pub order: Vec<String>,
    /// How far before the last refresh to read, for changes that the vendor shows late.
    #[serde(default = "default_overlap")]
    pub overlap: Span,
    /// For items that change twice, when they begin and when they end. `field` is then the time of beginning.
    pub ends: Option<Ends>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ends {
    /// The item's field that says when it ended, and is null until then.
    pub field: String,
    /// Selects the items that ended from {since} to {until}.
    pub range: String,
    /// Each is a query parameter with its value that selects the items that have not ended.
    #[serde(default)]
    pub open: Vec<String>,
}

fn default_overlap() -> Span {
    Span::secs(60)
}

impl Changes {
    pub(super) fn validate(&self) -> Result<(), Faults> {
        let mut faults = Faults::default();
        faults.ensure(
            self.sort.is_some() || self.range.is_some(),
            "sort",
            "give `sort` or `range`",
        );
        for (key, pair, needed) in [
            ("sort", &self.sort, ""),
            ("range", &self.range, "{since}"),
            ("ids", &self.ids, "{ids}"),
        ] {
            if let Some(pair) = pair {
                check_parameter(&mut faults, key, pair, needed);
            }
        }
        if let Some(ends) = &self.ends {
            check_parameter(&mut faults, "ends.range", &ends.range, "{since}");
            for pair in &ends.open {
                check_parameter(&mut faults, "ends.open", pair, "");
            }
        }
        faults.into_result()
    }
}

fn check_parameter(faults: &mut Faults, key: &str, pair: &str, needed: &str) {
    let has_value = pair
        .split_once('=')
        .is_some_and(|(_, value)| value.contains(needed));
    faults.ensure(
        has_value && !pair.contains('&'),
        key,
        &format!("write one query parameter, as `name=value{needed}`"),
    );
}
