//! What kind of vendor a run has, and how the gateway is configured for it.

use super::super::{Time, millis, seconds};
use super::dice::Dice;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// One node, for up to two hours of a simulated clock.
    Simulated,
    /// Several replicas, for some seconds of real time.
    Real,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub pace: Pace,
    pub replicas: usize,
    pub login: Login,
    /// Users sign in, and read with their own tokens.
    pub has_users: bool,
    pub twin: Option<Twin>,
    pub paging: Paging,
    pub page_size: u64,
    pub lists: Vec<List>,
    pub limits: Limits,
    pub cache: Cache,
    /// The longest that the vendor takes to answer, unless a fault slows it.
    pub latency: Time,
    pub sends_date: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Login {
    None,
    Basic,
    Header,
    /// With `repeats`, a login returns the same token until that expires.
    OAuth {
        life: Time,
        repeats: bool,
    },
    /// Each login gives a new refresh token.
    Rotating {
        life: Time,
    },
    /// A token with no stated lifetime, and a logout.
    Session,
}

/// A second upstream at the same URL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Twin {
    OtherAccount,
    /// It differs only in the value of this header.
    SameAccount(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Paging {
    Numbers,
    NumbersOfFixedSize,
    Offsets,
    Links,
    Cursors,
    /// The cursor is the last item's id.
    LastId,
}

#[derive(Clone, Debug)]
pub struct List {
    pub len: u64,
    pub is_newest_first: bool,
    pub keep: Option<Keep>,
    pub oddity: Option<Oddity>,
}

#[derive(Clone, Copy, Debug)]
pub struct Keep {
    pub every: Time,
    pub sync: Option<Sync>,
}

#[derive(Clone, Copy, Debug)]
pub struct Sync {
    pub full_every: Time,
    /// Changes are asked for by a range of time. Otherwise by a sort.
    pub by_range: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Oddity {
    TotalTooHigh,
    /// Timestamps are five minutes behind the vendor's `Date`.
    LaggingStamps,
    /// One item's timestamp is `null`.
    NullStamp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub calls: u64,
    pub period: Time,
}

#[derive(Clone, Debug)]
pub struct Limits {
    pub short: Option<Rate>,
    pub long: Rate,
    /// For the first list and its items, on top of the others.
    pub route: Option<Rate>,
    pub counting: Counting,
    /// How the vendor reports on the long window.
    pub report: Option<ReportForm>,
    /// On the route, the same headers report on the route's own limit.
    pub route_reports_itself: bool,
    /// Calls of the long window that somebody else has made when the run begins.
    pub spent_by_others: u64,
    pub concurrency: Option<u64>,
    pub reserve_percent: u64,
    pub max_wait: Time,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Counting {
    Rolling,
    FromFirstCall,
    /// `is_declared` if the config says `utc`.
    Calendar {
        is_declared: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReportForm {
    NoReset,
    Seconds,
    UnixTime,
    Rfc3339,
    /// As in `6m0s`.
    Units,
    /// As in `2.0`.
    Decimals,
    /// As in `RateLimit: "requests";r=2;t=600`.
    Structured,
}

#[derive(Clone, Debug)]
pub struct Cache {
    pub ttl: Option<Time>,
    pub stale_if_error: Option<Time>,
    pub stale_while_revalidate: Option<Time>,
    pub outdates: Outdates,
}

/// What a write outdates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outdates {
    Upstream,
    /// The upstream for its own caller, and its path for the others.
    Caller,
    Path,
}

impl Setup {
    pub fn draw(dice: &mut Dice, pace: Pace) -> Setup {
        let login = Login::draw(dice, pace);
        let paging = dice.pick(&[
            Paging::Numbers,
            Paging::Numbers,
            Paging::NumbersOfFixedSize,
            Paging::Offsets,
            Paging::Links,
            Paging::Cursors,
            Paging::LastId,
        ]);
        let page_size = dice.pick(&[5, 10]);
        let twin = match login {
            Login::None | Login::Rotating { .. } => None,
            _ => dice.maybe(
                30,
                &[
                    Twin::OtherAccount,
                    Twin::OtherAccount,
                    Twin::SameAccount("X-Locale"),
                    Twin::SameAccount("X-Design"),
                ],
            ),
        };
        Setup {
            pace,
            replicas: match pace {
                Pace::Simulated => 1,
                Pace::Real => dice.pick(&[2, 3]),
            },
            login,
            has_users: matches!(login, Login::OAuth { .. }) && dice.percent(50),
            twin,
            paging,
            page_size,
            lists: (0..dice.between(1, 3))
                .map(|_| List::draw(dice, pace, paging, page_size))
                .collect(),
            limits: Limits::draw(dice, pace),
            cache: Cache {
                ttl: dice.maybe(85, &[seconds(5), seconds(60), seconds(600)]),
                stale_if_error: dice.maybe(30, &[seconds(3600)]),
                stale_while_revalidate: dice.maybe(15, &[seconds(60)]),
                outdates: match dice.below(100) {
                    ..55 => Outdates::Upstream,
                    55..80 => Outdates::Caller,
                    _ => Outdates::Path,
                },
            },
            latency: match pace {
                Pace::Simulated => dice.pick(&[millis(20), millis(300), millis(1500)]),
                Pace::Real => dice.pick(&[millis(5), millis(60)]),
            },
            sends_date: dice.percent(90),
        }
    }

    /// How long the gateway waits for a reply.
    pub fn timeout(&self) -> Time {
        match self.pace {
            Pace::Simulated => seconds(20),
            Pace::Real => seconds(3),
        }
    }
}

impl Login {
    fn draw(dice: &mut Dice, pace: Pace) -> Login {
        let life = match pace {
            Pace::Simulated => dice.pick(&[seconds(300), seconds(7200)]),
            Pace::Real => seconds(7200),
        };
        let repeats = dice.percent(50);
        dice.pick(&[
            Login::None,
            Login::Basic,
            Login::Header,
            Login::OAuth { life, repeats },
            Login::OAuth { life, repeats },
            Login::Rotating { life },
            Login::Session,
        ])
    }
}

impl Paging {
    pub fn has_total(self) -> bool {
        matches!(
            self,
            Paging::Numbers | Paging::NumbersOfFixedSize | Paging::Offsets
        )
    }
}

impl List {
    fn draw(dice: &mut Dice, pace: Pace, paging: Paging, page_size: u64) -> List {
        let pages = dice.pick(&[1, 2, 3, 5, 7, 12, 20]);
        let every = match pace {
            Pace::Simulated => dice.pick(&[seconds(30), seconds(120), seconds(600)]),
            Pace::Real => dice.pick(&[seconds(2), seconds(60)]),
        };
        let can_sync = matches!(paging, Paging::Numbers | Paging::Offsets);
        let sync = (can_sync && dice.percent(70)).then(|| Sync {
            full_every: every * dice.pick(&[10, 60]),
            by_range: dice.percent(40),
        });
        List {
            len: pages * page_size - dice.below(page_size),
            is_newest_first: dice.percent(50),
            keep: dice.maybe(35, &[Keep { every, sync }]),
            oddity: dice.maybe(
                25,
                &[
                    Oddity::TotalTooHigh,
                    Oddity::LaggingStamps,
                    Oddity::NullStamp,
                ],
            ),
        }
    }
}

impl Limits {
    fn draw(dice: &mut Dice, pace: Pace) -> Limits {
        let rate = |calls, period| Rate {
            calls,
            period: seconds(period),
        };
        let (short, long, route) = match pace {
            Pace::Simulated => (
                vec![rate(2, 1), rate(5, 1), rate(20, 1)],
                vec![
                    rate(40, 60),
                    rate(60, 600),
                    rate(300, 600),
                    rate(1200, 3600),
                ],
                vec![rate(1, 1), rate(2, 1), rate(3, 1), rate(30, 60)],
            ),
            Pace::Real => (
                vec![rate(20, 1), rate(50, 1)],
                vec![rate(100, 10), rate(5000, 3600)],
                vec![rate(3, 1), rate(10, 1)],
            ),
        };
        let long = dice.pick(&long);
        let is_declared = pace == Pace::Simulated && dice.percent(60);
        let report = dice.maybe(
            65,
            &[
                ReportForm::NoReset,
                ReportForm::Seconds,
                ReportForm::UnixTime,
                ReportForm::Rfc3339,
                ReportForm::Units,
                ReportForm::Decimals,
                ReportForm::Structured,
            ],
        );
        let route_reports_itself = dice.percent(30);
        let is_shared = report.is_some() && !route_reports_itself && dice.percent(30);
        Limits {
            short: dice.maybe(70, &short),
            long,
            route: dice.maybe(45, &route),
            counting: dice.pick(&[
                Counting::Rolling,
                Counting::FromFirstCall,
                Counting::Calendar { is_declared },
            ]),
            report,
            route_reports_itself,
            spent_by_others: if is_shared { long.calls / 2 } else { 0 },
            concurrency: dice.maybe(30, &[1, 2, 8]),
            reserve_percent: dice.pick(&[0, 10, 50]),
            max_wait: match pace {
                Pace::Simulated => dice.pick(&[seconds(10), seconds(30), seconds(120)]),
                Pace::Real => seconds(5),
            },
        }
    }
}
