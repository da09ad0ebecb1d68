//! Works out the `lists` table for each way in which routes can apply.

use super::fault::{Fault, Faults};
use super::lists::{Lists, Paging};
use super::typing::typed;
use super::upstream::{Route, Upstream};
use serde_json::Value;
use std::sync::Arc;

impl Upstream {
    /// One table for each pair of a preset's route and a user's route, where either may be none.
    /// `Rules::lists` is an index into them. A fault is at a key under the upstream.
    pub fn routed_lists(&self) -> Result<Vec<Arc<Lists>>, Faults> {
        let mut faults = Faults::default();
        faults.record_under(&["lists"], self.lists.validate());
        let own = Arc::new(self.lists.clone());
        let mut bases = vec![own.clone()];
        for route in &self.preset_routes {
            bases.extend(faults.record_under(&["lists"], overlay(&own, route)));
        }
        let mut all = Vec::new();
        for base in bases {
            all.push(base.clone());
            for (index, route) in self.routes.iter().enumerate() {
                let table = ["routes", &index.to_string(), "lists"];
                all.extend(faults.record_under(&table, overlay(&base, route)));
            }
        }
        faults.into_result()?;
        Ok(all)
    }
}

/// Lays a route's `lists` over `base`, where `""` takes a name away. Faults that `base` has already
/// are not repeated.
fn overlay(base: &Arc<Lists>, route: &Route) -> Result<Arc<Lists>, Faults> {
    if route.lists.is_empty() {
        return Ok(base.clone());
    }
    let mut table = serde_json::to_value(&**base).map_err(|error| Fault::at("", error))?;
    for (key, value) in &route.lists {
        // For `items`, the empty string is a value: the page is a bare array.
        let is_unset = value == "" && key != "items";
        table[key] = if is_unset { Value::Null } else { value.clone() };
    }
    let mut faults = Faults::default();
    let Some(mut lists) = typed::<Lists>(table, &mut faults).value else {
        return Err(faults);
    };
    if lists.paging == Paging::None {
        // A route that only turns paging off need not undo all that describes it.
        lists.flatten = false;
    }
    if let Err(mut found) = lists.validate() {
        let inherited = base.validate().err().unwrap_or_default();
        found.0.retain(|fault| !inherited.0.contains(fault));
        faults.0.extend(found.0);
    }
    faults.into_result()?;
    Ok(Arc::new(lists))
}
