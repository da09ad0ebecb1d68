//! Decides which upstreams spend from one budget, and on what terms. No I/O.
//!
//! Upstreams are in one *group* if they have the same URL and account, or the same `budget.name`. A group has
//! one ledger, and the strictest of its members' limits hold for all of them. A route's own limits are
//! shared only by the upstreams of one account.

mod account;
mod compat;
mod keys;

use super::checked_upstream::CheckedUpstream;
use crate::budget::BookPlan;
use crate::config::{Budget, Rate};
use account::account_of;
use compat::FormerAccounts;

/// The budget of one upstream.
pub struct BudgetPlan {
    /// Stands for the URL and the account.
    pub account: String,
    former_accounts: FormerAccounts,
    pub book: BookPlan,
    /// Each route's path and limits, as each upstream of the account states them.
    routes: Vec<(String, Vec<Rate>)>,
}

impl BudgetPlan {
    /// One plan for each of `upstreams`, in their order.
    pub fn for_all(upstreams: &[CheckedUpstream], warnings: &mut Vec<String>) -> Vec<BudgetPlan> {
        let accounts: Vec<String> = upstreams
            .iter()
            .map(|upstream| account_of(upstream, upstreams))
            .collect();
        let groups = groups(upstreams, &accounts);
        let mut plans = Vec::new();
        for (index, (account, group)) in accounts.iter().zip(&groups).enumerate() {
            let members = those_with(group, &groups, upstreams);
            let book = book_of(&members, &accounts[*group], upstreams);
            if index == *group {
                warnings.extend(warning_of_unequal_limits(&members, &book.terms));
            }
            let on_account = those_with(account, &accounts, upstreams);
            let routes = on_account
                .iter()
                .flat_map(|upstream| &upstream.config.routes)
                .map(|route| (route.path.to_string(), route.budget.limits.clone()))
                .collect();
            plans.push(BudgetPlan {
                account: account.clone(),
                former_accounts: FormerAccounts::of(&on_account, upstreams),
                book,
                routes,
            });
        }
        plans
    }

    /// `None` for a route with no limits of its own.
    pub fn for_route(&self, path: &str, limits: &[Rate]) -> Option<BookPlan> {
        if limits.is_empty() {
            return None;
        }
        let mut limits = limits.to_vec();
        for (other_path, other_limits) in &self.routes {
            if other_path == path {
                tighten(&mut limits, other_limits);
            }
        }
        let of_account = &self.book.terms;
        let key = keys::route_key(&self.account, path);
        Some(BookPlan {
            former_keys: self.former_accounts.route_keys(path, &key),
            key: key.into(),
            terms: Budget {
                limits,
                max_wait: of_account.max_wait,
                reserve: of_account.reserve,
                guard: of_account.guard,
                ..Budget::default()
            },
        })
    }
}

/// The upstreams whose value is `wanted`. `values` has one value for each of `upstreams`.
fn those_with<'a, T: PartialEq>(
    wanted: &T,
    values: &[T],
    upstreams: &'a [CheckedUpstream],
) -> Vec<&'a CheckedUpstream> {
    let pairs = upstreams.iter().zip(values);
    pairs
        .filter(|(_, value)| *value == wanted)
        .map(|(upstream, _)| upstream)
        .collect()
}

/// The ledger of a group, which has at least one member. `account` is the first member's.
fn book_of(members: &[&CheckedUpstream], account: &str, all: &[CheckedUpstream]) -> BookPlan {
    let names = members
        .iter()
        .filter_map(|member| member.config.budget.name.as_deref());
    let key = match names.min() {
        Some(name) => keys::named_key(name),
        None => keys::account_key(account),
    };
    let mut terms = members[0].config.budget.clone();
    for member in members {
        terms = strictest(terms, &member.config.budget);
    }
    BookPlan {
        former_keys: FormerAccounts::of(members, all).keys(&key),
        key: key.into(),
        terms,
    }
}

fn warning_of_unequal_limits(members: &[&CheckedUpstream], terms: &Budget) -> Option<String> {
    let first = &members.first()?.config.budget.limits;
    if members
        .iter()
        .all(|member| member.config.budget.limits == *first)
    {
        return None;
    }
    let names: Vec<&str> = members.iter().map(|member| &*member.label).collect();
    let limits: Vec<String> = terms.limits.iter().map(ToString::to_string).collect();
    Some(format!(
        "upstreams {} share one budget, since they use the same account, and state different limits; all hold: {}",
        names.join(", "),
        limits.join(", ")
    ))
}

/// For each upstream, the index of the first upstream in its group.
fn groups(upstreams: &[CheckedUpstream], accounts: &[String]) -> Vec<usize> {
    let name = |index: usize| upstreams[index].config.budget.name.as_ref();
    let mut groups: Vec<usize> = (0..upstreams.len()).collect();
    for later in 0..upstreams.len() {
        for earlier in 0..later {
            let has_same_account = accounts[earlier] == accounts[later];
            let has_same_name = name(later).is_some() && name(earlier) == name(later);
            if has_same_account || has_same_name {
                merge_groups(&mut groups, earlier, later);
            }
        }
    }
    groups
}

/// Puts the groups of two upstreams together, under the lower index.
fn merge_groups(groups: &mut [usize], one: usize, other: usize) {
    let lower = groups[one].min(groups[other]);
    let higher = groups[one].max(groups[other]);
    if lower == higher {
        return;
    }
    for group in groups {
        if *group == higher {
            *group = lower;
        }
    }
}

/// Adds the windows of `others`. Where both have the same window, the lower limit holds.
fn tighten(limits: &mut Vec<Rate>, others: &[Rate]) {
    for rate in others {
        let same_window = limits
            .iter_mut()
            .find(|known| known.period == rate.period && known.utc == rate.utc);
        match same_window {
            Some(known) => known.limit = known.limit.min(rate.limit),
            None => limits.push(*rate),
        }
    }
}

/// Terms under which neither side's limits are broken, and either side's calls may wait as long as before.
fn strictest(mut terms: Budget, other: &Budget) -> Budget {
    tighten(&mut terms.limits, &other.limits);
    for names in &other.headers {
        let is_known = terms
            .headers
            .iter()
            .any(|known| known.window == names.window);
        if !is_known {
            terms.headers.push(names.clone());
        }
    }
    terms.concurrency = terms.concurrency.into_iter().chain(other.concurrency).min();
    terms.write_concurrency = terms
        .write_concurrency
        .into_iter()
        .chain(other.write_concurrency)
        .min();
    terms.max_wait = terms.max_wait.max(other.max_wait);
    terms.max_queue = terms.max_queue.max(other.max_queue);
    terms.reserve.0 = terms.reserve.0.max(other.reserve.0);
    terms.guard = terms.guard.max(other.guard);
    terms.follow_vendor &= other.follow_vendor;
    terms.retry_at_header = terms.retry_at_header.or(other.retry_at_header.clone());
    terms
}
