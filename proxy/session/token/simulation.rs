//! The token's lifecycle against a vendor that denies, forgets tokens and fails logins, on a simulated clock.

use super::evidence::{RefusalVerdict, TokenRefusal};
use super::lifecycle::{Lifecycle, Need, RenewalStep};
use super::value::{Token, TokenGrant, TokenLife};
use crate::clock::{Moment, SECOND};
use crate::message::{Call, Purpose};
use crate::session::plan::AuthPlan;
use http::Method;
use std::sync::Arc;
use std::time::Duration;

const FINGERPRINT: &str = "secret";
const LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
enum CallResult {
    Success,
    Unauthorized,
    /// A 503 of the vendor's, or an error of the gateway's.
    Failure,
}

#[derive(Clone, Copy, PartialEq)]
enum Logins {
    Work,
    Fail,
    AreRefused,
}

struct World {
    now: Moment,
    rng: fastrand::Rng,
    plan: AuthPlan,
    lifecycle: Lifecycle,
    /// Whether a denial has an error type of its own.
    has_types: bool,
    live_token: Option<u64>,
    logins: Logins,
    /// When each login was tried, and how the vendor took it.
    tried: Vec<(Moment, Logins)>,
}

impl World {
    fn new(seed: u64, has_probe: bool, has_types: bool) -> World {
        let probe = if has_probe {
            "probe_path = '/probe'"
        } else {
            ""
        };
        let table =
            format!("[auth]\ntoken_url = '/t'\nclient_id = 'a'\nclient_secret = 'b'\n{probe}");
        World {
            now: Moment::from_secs(1_000_000),
            rng: fastrand::Rng::with_seed(seed),
            plan: AuthPlan::new(&toml::from_str(&table).unwrap(), "")
                .ok()
                .unwrap(),
            lifecycle: Lifecycle::default(),
            has_types,
            live_token: None,
            logins: Logins::Work,
            tried: Vec::new(),
        }
    }

    /// The vendor's answer, and when the call was sent.
    fn send(&mut self, call: &Call, serial: u64) -> (CallResult, Moment) {
        let sent = self.now;
        self.now = self.now + SECOND / 50;
        let outcome = if self.rng.u8(..50) == 0 {
            CallResult::Failure
        } else if self.live_token != Some(serial) || call.target.starts_with("/denied") {
            CallResult::Unauthorized
        } else {
            CallResult::Success
        };
        (outcome, sent)
    }

    fn renew(&mut self) -> bool {
        if let RenewalStep::LogIn = self.lifecycle.step(FINGERPRINT, self.now) {
            self.tried.push((self.now, self.logins));
            if self.logins == Logins::Work {
                let grant = TokenGrant {
                    serial: self.tried.len() as u64,
                    value: "token".into(),
                    life: TokenLife::new(self.now, self.now, LIFETIME, true),
                };
                self.live_token = Some(grant.serial);
                self.lifecycle
                    .trust(Arc::new(Token::new(grant, &self.plan).unwrap()));
            } else {
                let refused = self.logins == Logins::AreRefused;
                self.lifecycle
                    .fail(String::new(), refused, FINGERPRINT, SECOND * 60, self.now);
            }
        }
        self.lifecycle.end_renewal();
        self.lifecycle.pause(FINGERPRINT, self.now).is_none()
    }

    /// What the caller gets.
    fn request(&mut self, call: &Call) -> CallResult {
        for is_replay in [false, true] {
            if let Need::Login | Need::Refresh = self.lifecycle.need(FINGERPRINT, self.now) {
                self.renew();
            }
            let Some(serial) = self
                .lifecycle
                .usable(self.now)
                .map(|token| token.grant.serial)
            else {
                return CallResult::Failure;
            };
            let (outcome, sent) = self.send(call, serial);
            if outcome == CallResult::Success {
                if is_replay {
                    self.lifecycle.evidence.note_cured(call, sent);
                }
                self.lifecycle.evidence.note_success(call, serial, sent);
            }
            if outcome != CallResult::Unauthorized {
                return outcome;
            }
            let mut refusal = TokenRefusal::of(call, self.now);
            refusal.is_fresh = is_replay;
            refusal.is_permission = self.has_types && self.live_token == Some(serial);
            refusal.probe = self.plan.probe_call("");
            if let Some(outcome) = self.remedy(refusal, serial) {
                return outcome;
            }
        }
        panic!("a replay with a new token was replayed");
    }

    /// `None` is a replay.
    fn remedy(&mut self, mut refusal: TokenRefusal, serial: u64) -> Option<CallResult> {
        for _ in 0..6 {
            match self.lifecycle.judge(&mut refusal, FINGERPRINT, self.now) {
                RefusalVerdict::PassOn => return Some(CallResult::Unauthorized),
                RefusalVerdict::Undecided(_) => return Some(CallResult::Failure),
                RefusalVerdict::LogIn if self.renew() => return None,
                RefusalVerdict::LogIn => refusal.login_failed = true,
                RefusalVerdict::Probe(probe, call) => {
                    refusal.note_probed(probe);
                    let (outcome, sent) = self.send(&call, serial);
                    let evidence = &mut self.lifecycle.evidence;
                    match outcome {
                        CallResult::Success => evidence.note_probe_success(probe, serial, sent),
                        CallResult::Unauthorized => evidence.note_probe_refused(probe, serial),
                        CallResult::Failure => {}
                    }
                }
            }
        }
        panic!("no verdict ends it");
    }

    fn busiest(&self, span: Duration, counts: impl Fn(Logins) -> bool) -> usize {
        let times: Vec<Moment> = self
            .tried
            .iter()
            .filter(|(_, how)| counts(*how))
            .map(|(at, _)| *at)
            .collect();
        let from = |(index, at): (usize, &Moment)| {
            times[index..].partition_point(|later| *later < *at + span)
        };
        times.iter().enumerate().map(from).max().unwrap_or(0)
    }
}

fn call(method: Method, target: String) -> Call {
    Call::new(method, target, Purpose::Request)
}

/// A request a second, a fifth of them denied. The token dies about every five minutes, and logins
/// fail or are refused for about a tenth of the day.
#[test]
fn in_a_bad_day_no_curable_401_reaches_a_caller_and_no_account_is_hammered() {
    for (seed, has_probe, has_types) in [
        (1, true, false),
        (2, true, true),
        (3, false, false),
        (4, false, true),
    ] {
        let mut world = World::new(seed, has_probe, has_types);
        let end = world.now + SECOND * 86_400;
        let mut denials = 0;
        let mut deaths = 0;
        let mut allowed = 0;
        let mut lost = 0;
        while world.now < end {
            world.now = world.now + SECOND;
            if world.rng.u16(..300) == 0 {
                world.live_token = None;
                deaths += 1;
            }
            world.logins = match world.rng.u16(..6000) {
                0 => Logins::AreRefused,
                1 => Logins::Fail,
                2..20 => Logins::Work,
                _ => world.logins,
            };
            let is_denied = world.rng.u8(..5) == 0;
            let method = if world.rng.u8(..4) == 0 {
                Method::POST
            } else {
                Method::GET
            };
            let kind = if is_denied { "denied" } else { "allowed" };
            let request = call(method, format!("/{kind}/{}", world.rng.u16(..2000)));
            let outcome = world.request(&request);
            assert!(
                is_denied || outcome != CallResult::Unauthorized,
                "a curable 401"
            );
            denials += u32::from(outcome == CallResult::Unauthorized);
            allowed += u32::from(!is_denied);

            let held = world.lifecycle.held().map(|token| token.grant.serial);
            assert!(
                world.live_token.is_none_or(|live| held == Some(live)),
                "a working token was dropped"
            );
            let could_log_in = world.lifecycle.pause(FINGERPRINT, world.now).is_none();
            lost += u32::from(
                could_log_in && held != world.live_token && outcome == CallResult::Failure,
            );
        }
        let a_minute = world.busiest(SECOND * 60, |_| true);
        let refused = world.busiest(SECOND * 3600, |how| how == Logins::AreRefused);
        println!(
            "{allowed} allowed, {denials} denied, {deaths} deaths, {lost} errors with a dead token, {} logins, at most {a_minute} a minute and {refused} refused an hour",
            world.tried.len()
        );
        assert!(denials > 10_000, "seed {seed}: only {denials} denials");
        assert!(deaths > 200, "seed {seed}: only {deaths} tokens died");
        assert!(refused > 0, "seed {seed}: no login was refused");
        assert!(a_minute <= 10, "seed {seed}: {a_minute} logins in a minute");
        assert!(refused <= 6, "seed {seed}: {refused} refusals in an hour");
        let logins = world.tried.len();
        assert!(logins < 2200, "seed {seed}: {logins} logins in all");
        assert!(
            lost < allowed / 500,
            "seed {seed}: {lost} errors with a dead token"
        );
    }
}

#[test]
fn thirty_denials_in_a_row_cost_at_most_two_logins_whatever_came_before() {
    for seed in 0..200 {
        let mut world = World::new(seed, seed % 2 == 0, seed % 4 < 2);
        let targets = world.rng.u8(1..40);
        let method = if world.rng.bool() {
            Method::GET
        } else {
            Method::PUT
        };
        world.renew();
        for _ in 0..world.rng.u8(..3) {
            world.request(&call(method.clone(), "/allowed".into()));
        }
        for _ in 0..30 {
            let target = format!("/denied/{}", world.rng.u8(..targets));
            world.request(&call(method.clone(), target));
        }
        assert!(world.tried.len() <= 3, "seed {seed}");
    }
}
