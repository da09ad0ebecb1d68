//! All that happens in one run, as data. It is drawn before the run, so steps can be left out of it.

mod config;
mod dice;
mod draw;
mod setup;

pub use config::{ACCOUNTS, SECRET_MARK, list_path, secret_of};
pub use dice::Dice;
pub use setup::{Counting, Login, Oddity, Outdates, Pace, Paging, Rate, ReportForm, Setup, Twin};

use super::Time;

#[derive(Clone, Debug)]
pub struct Plan {
    pub seed: u64,
    pub setup: Setup,
    /// In the order of their times.
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub at: Time,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    Run(Program),
    AtVendor(VendorEvent),
    Operate(Operation),
}

/// What one of the gateway's callers does, in one request or several.
#[derive(Clone, Copy, Debug)]
pub struct Program {
    pub work: Work,
    pub list: usize,
    pub caller: Caller,
    /// It calls the second upstream.
    pub is_twin: bool,
    /// Signs in first, and then calls with this user's token.
    pub user: Option<&'static str>,
    pub replica: usize,
    pub says_no_cache: bool,
    /// `Prefer: wait`.
    pub wait: Option<Time>,
    pub hangs_up_after: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caller {
    High,
    Normal,
    Low,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Item(u64),
    /// A path for which the account has no permission.
    Forbidden,
    Whole,
    Stream,
    FirstPage,
    /// Reads page after page by itself.
    Pages,
    /// Asks with `Prefer: respond-async` until the list is there.
    Poll,
    /// Hangs up after this long and asks again, as a client with a short timeout does.
    Retry(Time),
    /// Writes, and reads the item and the list back through the next replica.
    Write(Change),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Insert,
    Edit { id: u64, is_stamped: bool },
    Delete(u64),
}

#[derive(Clone, Copy, Debug)]
pub enum VendorEvent {
    /// Made by somebody who does not use the gateway.
    Change(usize, Change),
    /// The list changes right after each of its next `pages` pages is read.
    Churn {
        list: usize,
        churn: Churn,
        pages: u64,
    },
    TokensDie,
    CursorsExpire,
    /// The next `calls` that `aim` matches meet `fault`.
    Trouble {
        fault: Fault,
        aim: Aim,
        calls: u64,
    },
}

/// The changes that are hardest on a walk.
#[derive(Clone, Copy, Debug)]
pub enum Churn {
    Insert,
    DeleteFirstOfPage,
    DeleteLastOfPage,
    /// The total keeps still.
    InsertAndDelete,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The call is not carried out.
    Refuse(u16),
    /// A 429 that no limit explains, with its `Retry-After`.
    Throttle(Option<Time>),
    /// The call is carried out, and so it is with all that follow.
    FailAfterwards,
    Slow(Time),
    LoseReply,
    /// This reply's total is off by so many.
    WrongTotal(i64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aim {
    Any,
    Logins,
    Writes,
    LaterPages,
    QueriesForChanges,
}

/// What happens to the gateway or its store. A driver carries these out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Reload(usize),
    Restart(usize),
    Kill(usize),
    /// The replica is stopped for this long, and then goes on.
    Stall(usize, Time),
    DropStoreConnections,
    SaveStore,
    /// The store restarts from what it last saved.
    RollBackStore,
    EmptyStore,
}

impl Plan {
    /// How long after the last step every request must have ended.
    pub fn patience(&self) -> Time {
        match self.setup.pace {
            Pace::Simulated => self.setup.limits.long.period * 4 + super::seconds(1800),
            Pace::Real => super::seconds(120),
        }
    }
}
