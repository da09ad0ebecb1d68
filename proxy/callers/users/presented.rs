//! Finds tokens in a request, wherever clients put them.
//!
//! A user's token that went unnoticed would have its request made as the application.

use super::seals::is_sealed;
use crate::message::{Call, fields, query};
use crate::session::AuthPlan;
use http::{HeaderMap, HeaderValue, header};
use memchr::memmem;
use std::borrow::Cow;

/// No sealed token is shorter.
const MIN_SEALED: usize = 44;

/// The lines of the headers that may hold a credential, and that never reach the vendor.
fn credential_lines<'a>(
    headers: &'a HeaderMap,
    plan: &'a AuthPlan,
) -> impl Iterator<Item = &'a HeaderValue> {
    let is_credential =
        |name| name == header::AUTHORIZATION || name == plan.header || name == "x-auth-token";
    let lines = headers.iter().filter(move |(name, _)| is_credential(*name));
    lines.map(|(_, line)| line)
}

fn in_query<'a>(target: &'a str, plan: &'a AuthPlan) -> impl Iterator<Item = Cow<'a, str>> {
    let (_, query) = target.split_once('?').unwrap_or_default();
    let pairs = form_urlencoded::parse(query.as_bytes());
    pairs
        .filter(|(name, _)| Some(&**name) == plan.query_param())
        .map(|(_, token)| token)
}

/// What a request gives as its token.
pub fn tokens<'a>(
    headers: &'a HeaderMap,
    target: &'a str,
    plan: &'a AuthPlan,
) -> impl Iterator<Item = Cow<'a, str>> {
    let in_headers = credential_lines(headers, plan).map(|line| {
        let line = line.as_bytes().trim_ascii();
        let start = memchr::memrchr(b' ', line).map_or(0, |space| space + 1);
        String::from_utf8_lossy(&line[start..])
    });
    in_headers.chain(in_query(target, plan))
}

/// The sealed token that a request gives, under any scheme.
pub fn sealed(headers: &HeaderMap, target: &str, plan: &AuthPlan) -> Option<String> {
    let first_in = |text: &[u8]| {
        let (_, token) = sealed_in(text).next()?;
        Some(String::from_utf8_lossy(token).into_owned())
    };
    let in_basic = || {
        let (user, password) = fields::basic_credentials(headers)?;
        first_in(user.as_bytes()).or_else(|| first_in(password.as_bytes()))
    };
    let in_parameter = || {
        // Most requests have no such parameter, and then no value need be decoded.
        query::pairs(target).find(|(name, _)| Some(&**name) == plan.query_param())?;
        in_query(target, plan).find_map(|token| first_in(token.as_bytes()))
    };
    credential_lines(headers, plan)
        .find_map(|line| first_in(line.as_bytes()))
        .or_else(in_basic)
        .or_else(in_parameter)
}

/// Whether the query or the body that the vendor would get holds a sealed token. Where users sign in,
/// one under any name counts, since vendors take a token from forms, JSON and parts under many names.
pub fn has_stray_token(call: &Call, plan: &AuthPlan) -> bool {
    let is_stray = |text: &[u8]| {
        sealed_in(text).any(|(at, token)| {
            let is_named = text[..at].ends_with(b"access_token=");
            let may_be_a_users = plan.sign_in.is_some() && token.len() >= MIN_SEALED;
            is_named || may_be_a_users
        })
    };
    is_stray(call.target.as_bytes()) || is_stray(&call.body)
}

/// Each word of `text` that starts as a sealed token does, with its offset.
fn sealed_in(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let is_of_token = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    memmem::find_iter(text, b"sgu").filter_map(move |at| {
        let (before, rest) = text.split_at(at);
        if before.last().is_some_and(is_of_token) || !is_sealed(rest) {
            return None;
        }
        let len = rest.iter().take_while(|byte| is_of_token(byte)).count();
        Some((at, &rest[..len]))
    })
}
