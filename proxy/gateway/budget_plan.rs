//! Which upstreams spend from one budget: those with the same URL and account, or the same `budget.name`.

mod compat;

use super::checked_upstream::CheckedUpstream;
use crate::budget::BookPlan;
use crate::config::{AuthKind, Budget, Rate, Secret};
use crate::digest::name_of;

pub struct BudgetPlan {
    /// Stands for the URL and the account.
    pub account: String,
    /// What stood for the same account in earlier releases.
    former_accounts: Vec<String>,
    pub book: BookPlan,
    /// Each path with limits of its own, as each upstream of the account states them.
    routes: Vec<(String, Vec<Rate>)>,
}

impl BudgetPlan {
    pub fn for_all(upstreams: &[CheckedUpstream], warnings: &mut Vec<String>) -> Vec<BudgetPlan> {
        let accounts: Vec<String> = upstreams
            .iter()
            .map(|upstream| account_of(upstream, upstreams))
            .collect();
        let groups = groups(upstreams, &accounts);
        let plan = |(index, group): (usize, &usize)| {
            let members: Vec<_> = upstreams
                .iter()
                .zip(&groups)
                .filter(|(_, other)| *other == group)
                .map(|(member, _)| member)
                .collect();
            let name = members
                .iter()
                .filter_map(|member| member.config.budget.name.as_deref())
                .min();
            let key = key_of(name, &accounts[*group]);
            let terms = members
                .iter()
                .fold(upstreams[*group].config.budget.clone(), |terms, member| {
                    strictest(terms, &member.config.budget)
                });
            if index == *group
                && members.iter().any(|member| {
                    member.config.budget.limits != upstreams[index].config.budget.limits
                })
            {
                let names: Vec<&str> = members.iter().map(|member| &*member.label).collect();
                let limits: Vec<String> = terms.limits.iter().map(ToString::to_string).collect();
                warnings.push(format!(
                    "upstreams {} share one budget, since they use the same account, and state different limits; all hold: {}",
                    names.join(", "),
                    limits.join(", ")
                ));
            }
            let former_keys = members
                .iter()
                .filter_map(|member| compat::former_account(member, upstreams))
                .map(|former| key_of(None, &former))
                .filter(|former| *former != key)
                .collect();
            let routes = upstreams
                .iter()
                .zip(&accounts)
                .filter(|(_, account)| **account == accounts[index])
                .flat_map(|(upstream, _)| &upstream.config.routes)
                .map(|route| (route.path.to_string(), route.budget.limits.clone()))
                .collect();
            BudgetPlan {
                routes,
                account: accounts[index].clone(),
                former_accounts: compat::former_accounts(&accounts[index], upstreams, &accounts),
                book: BookPlan {
                    key: key.into(),
                    former_keys,
                    terms,
                },
            }
        };
        groups.iter().enumerate().map(plan).collect()
    }

    /// `None` for a route with no limits of its own.
    pub fn for_route(&self, path: &str, limits: &[Rate]) -> Option<BookPlan> {
        if limits.is_empty() {
            return None;
        }
        let account = &self.book.terms;
        let key = |account: &String| key_of(None, &name_of(["route", account, path]));
        let with = |limits: &[Rate]| Budget {
            limits: limits.to_vec(),
            ..Budget::default()
        };
        let stated = self.routes.iter().filter(|(other, _)| other == path);
        let all = stated.fold(with(limits), |all, (_, limits)| {
            strictest(all, &with(limits))
        });
        Some(BookPlan {
            key: key(&self.account).into(),
            former_keys: self.former_accounts.iter().map(key).collect(),
            terms: Budget {
                limits: all.limits,
                max_wait: account.max_wait,
                reserve: account.reserve,
                guard: account.guard,
                ..Budget::default()
            },
        })
    }
}

fn key_of(name: Option<&str>, account: &str) -> String {
    format!(
        "budget-{}",
        name.map_or(account.to_owned(), |name| name_of(["named", name]))
    )
}

/// Where a header is the whole credential, upstreams with the same identity may still be different
/// accounts. All but the first of those are told apart by the name of their first upstream.
fn account_of(upstream: &CheckedUpstream, all: &[CheckedUpstream]) -> String {
    let keys = |upstream: &CheckedUpstream| {
        let fixed = upstream
            .auth
            .secrets
            .iter()
            .take(1)
            .map(Secret::expose)
            .filter(|_| upstream.auth.kind == AuthKind::Header);
        let in_headers = upstream
            .config
            .headers
            .iter()
            .filter(|(name, _)| holds_credential(name));
        name_of(fixed.chain(in_headers.map(|(_, value)| &**value)))
    };
    let mut alike = all
        .iter()
        .filter(|other| other.identity == upstream.identity)
        .enumerate();
    match alike.find(|(_, other)| keys(other) == keys(upstream)) {
        Some((1.., first)) => name_of([&*upstream.identity, &first.label]),
        _ => upstream.identity.clone(),
    }
}

/// Goes by whole words, since a header that is wrongly taken for a credential gives one account two budgets.
fn holds_credential(header: &str) -> bool {
    const WORDS: [&str; 4] = ["jwt", "pass", "sig", "sessionid"];
    // These may also end a word, as in `X-AccessToken`.
    const ENDINGS: [&str; 15] = [
        "auth",
        "authentication",
        "authorisation",
        "authorization",
        "cookie",
        "credential",
        "credentials",
        "key",
        "passcode",
        "passphrase",
        "password",
        "secret",
        "session",
        "signature",
        "token",
    ];

    let is_telling =
        |word: &str| WORDS.contains(&word) || ENDINGS.iter().any(|ending| word.ends_with(ending));
    header
        .to_ascii_lowercase()
        .split(['-', '_', '.'])
        .any(is_telling)
}

/// For each upstream, the index of the first that shares its budget.
fn groups(upstreams: &[CheckedUpstream], accounts: &[String]) -> Vec<usize> {
    let name = |index: usize| upstreams[index].config.budget.name.as_ref();
    let mut groups: Vec<usize> = (0..upstreams.len()).collect();
    for later in 0..upstreams.len() {
        for earlier in 0..later {
            let shares = accounts[earlier] == accounts[later]
                || (name(later).is_some() && name(earlier) == name(later));
            if shares && groups[earlier] != groups[later] {
                let kept = groups[earlier].min(groups[later]);
                let gone = groups[earlier].max(groups[later]);
                groups
                    .iter_mut()
                    .filter(|group| **group == gone)
                    .for_each(|group| *group = kept);
            }
        }
    }
    groups
}

fn strictest(mut terms: Budget, other: &Budget) -> Budget {
    for rate in &other.limits {
        match terms
            .limits
            .iter_mut()
            .find(|known| (known.period, known.utc) == (rate.period, rate.utc))
        {
            Some(known) => known.limit = known.limit.min(rate.limit),
            None => terms.limits.push(*rate),
        }
    }
    for names in &other.headers {
        if terms
            .headers
            .iter()
            .all(|known| known.window != names.window)
        {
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
