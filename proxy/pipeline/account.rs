//! Which of an upstream's accounts a request is made with.
//!
//! That follows from the caller alone: its own account if it has one there, and else the upstream's.
//! Two kinds of request do not say outright who the caller is, and are looked into here.

use crate::callers::Users;
use crate::problem::{Code, Problem};
use crate::snapshot::{Snapshot, Stack};
use futures_util::future::try_join_all;

/// For a browser that comes to sign in. `client_id` is a caller's name, or the id of its account.
pub fn of_client_id<'a>(snapshot: &'a Snapshot, upstream: &'a Stack, client_id: &str) -> &'a Stack {
    for stack in snapshot.accounts_at(upstream) {
        if stack.auth.credential(&stack.auth.id_name, 0) == Some(client_id) {
            return stack;
        }
    }
    snapshot.stack_for(upstream, client_id)
}

/// For a user's token, which names its caller only once some account's key has opened it.
///
/// The stack that is returned must open the token again. A token that was sealed before its caller's
/// account changed is the vendor's token for another application, and would spend the wrong budget.
pub async fn of_sealed_token<'a>(
    snapshot: &'a Snapshot,
    upstream: &'a Stack,
    sealed: &str,
) -> Result<&'a Stack, Problem> {
    let of_accounts = || {
        let accounts = snapshot.accounts_at(upstream);
        accounts.filter_map(|stack| stack.users.as_ref())
    };
    if of_accounts().next().is_none() {
        return Ok(upstream);
    }
    let all = || upstream.users.iter().chain(of_accounts());
    let holder = || all().find_map(|users| users.holder(sealed));
    let mut caller = holder();
    if caller.is_none() {
        // The key may so far be known only to another replica.
        try_join_all(all().map(Users::catch_up).collect::<Vec<_>>()).await?;
        caller = holder();
    }
    Ok(caller.map_or(upstream, |caller| snapshot.stack_for(upstream, &caller)))
}

/// The remedies for a failed login name keys of `auth`, which for a caller's own account stand elsewhere.
pub fn add_remedy(mut problem: Problem, stack: Option<&Stack>) -> Problem {
    if let Some(Stack {
        name,
        owner: Some(caller),
        ..
    }) = stack
        && problem.code == Code::LoginFailed
    {
        problem.detail +=
            &format!(" This login's credentials are in `callers.{caller}.accounts.{name}`.");
    }
    problem
}
