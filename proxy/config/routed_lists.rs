//! Works out the `lists` table for each way in which routes can apply.

use super::fault::Fault;
use super::lists::Lists;
use super::typing::{typed, typed_or_faults};
use super::upstream::{Route, Upstream};
use serde_json::Value;
use std::sync::Arc;

impl Upstream {
    /// For no preset route and then each: for no route of the user's and then each. A fault is at
    /// a key under the upstream.
    pub fn routed_lists(&self) -> Result<Vec<Arc<Lists>>, Fault> {
        self.lists
            .validate()
            .map_err(|fault| fault.under(&["lists"]))?;
        let own = Arc::new(self.lists.clone());
        let mut bases = vec![own.clone()];
        for route in &self.preset_routes {
            bases.push(overlay(&own, route).map_err(|fault| fault.under(&["lists"]))?);
        }
        let mut all = Vec::new();
        for base in bases {
            all.push(base.clone());
            for (index, route) in self.routes.iter().enumerate() {
                let place = ["routes", &index.to_string(), "lists"];
                all.push(overlay(&base, route).map_err(|fault| fault.under(&place))?);
            }
        }
        Ok(all)
    }
}

/// `""` takes a name away that the upstream has given.
fn overlay(base: &Arc<Lists>, route: &Route) -> Result<Arc<Lists>, Fault> {
    if route.lists.is_empty() {
        return Ok(base.clone());
    }
    let mut table = serde_json::to_value(&**base).map_err(|error| Fault::at("", error))?;
    for (key, value) in &route.lists {
        let is_unset = value == "" && key != "items";
        table[key] = if is_unset { Value::Null } else { value.clone() };
    }
    let mut lists: Lists = typed(table)?;
    // A route that only turns paging off need not undo all that describes it.
    lists.flatten &= lists.paging != super::Paging::None;
    lists.validate()?;
    Ok(Arc::new(lists))
}

/// The misspelt keys in the `lists` of an upstream's routes, which serde takes as tables of anything.
pub fn unknown_keys(upstream: &Value) -> Vec<Fault> {
    let mut unknown = Vec::new();
    let routes = upstream["routes"].as_array().into_iter().flatten();
    for (index, route) in routes.enumerate() {
        let faults = typed_or_faults::<Lists>(route["lists"].clone()).err();
        for fault in faults.unwrap_or_default() {
            if fault.message.starts_with("unknown key") {
                unknown.push(fault.under(&["routes", &index.to_string(), "lists"]));
            }
        }
    }
    unknown
}
