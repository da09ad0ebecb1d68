//! Promise 1, and that nobody gets another's data.

use super::super::history::{Answer, Asks, Request};
use super::super::plan::{ACCOUNTS, SECRET_MARK, secret_of};
use super::super::seconds;
use super::{Case, Finding, Rule};
use base64::prelude::*;
use std::collections::BTreeSet;

pub fn judge(case: &Case, findings: &mut Vec<Finding>) {
    let basic = |account| BASE64_STANDARD.encode(format!("{account}:{}", secret_of(account)));
    let marks = [
        SECRET_MARK.to_owned(),
        basic(ACCOUNTS[0]),
        basic(ACCOUNTS[1]),
    ];
    for (request, answer) in case.history.answered() {
        let mut find = |rule, what| findings.push(Finding::about(request, rule, what));
        let shown = format!("{:?} {}", answer.headers, answer.body);
        // A sealed token is random text, in which a short mark may turn up by chance.
        let shows = |mark: &String| match request.asks {
            Asks::SignIn => shown.contains(&format!("{mark}-token")),
            _ => shown.contains(mark),
        };
        if marks.iter().any(shows) {
            find(Rule::NoCredentialShows, format!("was shown {shown:.400}"));
        }
        if is_curable_401(case, request, answer) {
            find(
                Rule::NoCurable401,
                "got a 401 that a login would have cured".into(),
            );
        }
        let reader = case.reader(request);
        let mut items = answer.items.iter();
        if let Some(item) =
            items.find(|item| item.reader != reader || item.list != request.program.list)
        {
            find(
                Rule::NoDataOfAnother,
                format!("is {reader}'s, and got {item:?}"),
            );
        }
    }
}

/// Only one path is forbidden, so any other 401 is about a dead token. The gateway may take it for a
/// missing permission if a second token was refused for the same target within a minute.
fn is_curable_401(case: &Case, request: &Request, answer: &Answer) -> bool {
    if answer.status != 401 || request.asks == Asks::Forbidden || request.program.user.is_some() {
        return false;
    }
    let from = request
        .began
        .saturating_sub(seconds(61) + case.setup.timeout());
    let refused: BTreeSet<&str> = case
        .history
        .calls_between(from, request.ended)
        .iter()
        .filter(|call| call.status == 401 && call.list == Some(request.program.list))
        .map(|call| &*call.credential)
        .collect();
    refused.len() < 2
}
