//! Draws a plan's steps.
//!
//! Faults show where things overlap, so steps come in short *episodes* about one list, with quiet
//! time between them. Each run also leaves some kinds of step out altogether. A run with every kind
//! of fault would excuse every error, and its writes would leave nothing cached for long.

use super::super::{Time, millis, seconds};
use super::{Action, Aim, Caller, Change, Churn, Dice, Fault, Operation, Pace, Plan, Program};
use super::{Setup, Step, VendorEvent, Work};

#[derive(Clone, Copy)]
enum Kind {
    Read,
    Burst,
    Write,
    /// One write after another, for longer than the episode.
    Writes,
    Change,
    Churn,
    Trouble,
    DeadTokens,
    Operation,
}

/// Each kind's weight, and the percentage of runs that have it.
const KINDS: [(Kind, usize, u64); 9] = [
    (Kind::Read, 12, 100),
    (Kind::Burst, 1, 50),
    (Kind::Write, 3, 65),
    (Kind::Change, 6, 65),
    (Kind::Writes, 1, 25),
    (Kind::Churn, 2, 50),
    (Kind::Trouble, 2, 55),
    (Kind::DeadTokens, 1, 50),
    (Kind::Operation, 1, 50),
];

impl Plan {
    pub fn draw(seed: u64, pace: Pace) -> Plan {
        let mut dice = Dice::new(seed);
        let setup = Setup::draw(&mut dice, pace);
        let mut kinds = Vec::new();
        for (kind, weight, chance) in KINDS {
            // What sets a fleet apart shows when it is written to, and when its parts fail.
            let is_essential = pace == Pace::Real && matches!(kind, Kind::Write | Kind::Operation);
            if dice.percent(chance) || is_essential {
                kinds.extend(std::iter::repeat_n(kind, weight));
            }
        }
        // In milliseconds. A new fleet spends nothing for its first three seconds.
        let (lead, length, longest_episode) = match pace {
            Pace::Simulated => (0, dice.pick(&[600, 1800, 7200]) * 1000, 20_000),
            Pace::Real => (3000, 15_000, 1500),
        };
        let mut steps = Vec::new();
        for _ in 0..dice.between(8, 20) {
            let start = lead + dice.below(length);
            let span = dice.pick(&[longest_episode / 20, longest_episode / 4, longest_episode]);
            let mut episode = Episode {
                list: dice.below(setup.lists.len() as u64) as usize,
                dice: &mut dice,
                setup: &setup,
            };
            for _ in 0..episode.dice.between(1, 10) {
                let at = millis(start + episode.dice.below(span));
                let kind = episode.dice.pick(&kinds);
                let pause = match kind {
                    Kind::Writes => millis(longest_episode / 4),
                    _ => Time::ZERO,
                };
                for (nth, action) in (0..).zip(episode.actions(kind)) {
                    steps.push(Step {
                        at: at + pause * nth,
                        action,
                    });
                }
            }
        }
        steps.sort_by_key(|step| step.at);
        Plan { seed, setup, steps }
    }
}

struct Episode<'a> {
    dice: &'a mut Dice,
    setup: &'a Setup,
    list: usize,
}

impl Episode<'_> {
    fn actions(&mut self, kind: Kind) -> Vec<Action> {
        let action = match kind {
            Kind::Read => {
                let work = self.read();
                Action::Run(self.program(work))
            }
            Kind::Burst => {
                let reads = (1..=self.dice.between(5, 30)).map(|nth| Work::Item(nth * 10));
                return reads.map(|work| Action::Run(self.program(work))).collect();
            }
            Kind::Write => {
                let work = Work::Write(self.change());
                Action::Run(self.program(work))
            }
            Kind::Writes => {
                let edit = Work::Write(Change::Edit {
                    id: 10,
                    is_stamped: true,
                });
                return vec![Action::Run(self.program(edit)); 10];
            }
            Kind::Churn => Action::AtVendor(VendorEvent::Churn {
                list: self.list,
                churn: self.dice.pick(&[
                    Churn::Insert,
                    Churn::DeleteFirstOfPage,
                    Churn::DeleteLastOfPage,
                    Churn::InsertAndDelete,
                ]),
                pages: self.dice.pick(&[1, 2, 6]),
            }),
            Kind::Change => Action::AtVendor(VendorEvent::Change(self.list, self.change())),
            Kind::Trouble => Action::AtVendor(self.trouble()),
            Kind::DeadTokens => Action::AtVendor(VendorEvent::TokensDie),
            Kind::Operation => Action::Operate(self.operation()),
        };
        vec![action]
    }

    /// A span of about `count` of the vendor's replies.
    fn replies(&mut self, count: u64) -> Time {
        let longest = self.setup.latency.as_millis() as u64 * count;
        millis(self.dice.between(longest / 2, longest))
    }

    /// A list starts with the ids 10, 20, 30 and so on. A few come up often, so that steps meet.
    fn id(&mut self) -> u64 {
        let len = self.setup.lists[self.list].len;
        let among = self.dice.pick(&[len.min(3), len]);
        self.dice.between(1, among) * 10
    }

    fn read(&mut self) -> Work {
        match self.dice.below(21) {
            0..5 => Work::Item(self.id()),
            5..11 => Work::Whole,
            11..13 => Work::Stream,
            13 => Work::FirstPage,
            14..16 => Work::Pages,
            16..18 => Work::Poll,
            18..20 => Work::Retry(self.replies(4) + millis(600)),
            _ => Work::Forbidden,
        }
    }

    fn change(&mut self) -> Change {
        match self.dice.below(4) {
            0 => Change::Insert,
            1 => Change::Delete(self.id()),
            _ => Change::Edit {
                id: self.id(),
                is_stamped: self.dice.percent(75),
            },
        }
    }

    fn program(&mut self, work: Work) -> Program {
        let is_twin = self.setup.twin.is_some() && self.dice.percent(30);
        let may_be_user = self.setup.has_users && work != Work::Forbidden;
        let hang_up = self.replies(3);
        Program {
            work,
            list: self.list,
            caller: self
                .dice
                .pick(&[Caller::High, Caller::Normal, Caller::Normal, Caller::Low]),
            is_twin,
            user: self
                .dice
                .maybe(if may_be_user { 30 } else { 0 }, &["ada", "bob"]),
            replica: self.replica(),
            says_no_cache: self.dice.percent(8),
            wait: self.dice.maybe(8, &[seconds(0), seconds(2)]),
            hangs_up_after: self.dice.maybe(8, &[hang_up]),
        }
    }

    fn replica(&mut self) -> usize {
        self.dice.below(self.setup.replicas as u64) as usize
    }

    fn trouble(&mut self) -> VendorEvent {
        let timeout = self.setup.timeout();
        let (fault, aim) = match self.dice.below(12) {
            0 => return VendorEvent::CursorsExpire,
            1 => (Fault::Refuse(400), Aim::QueriesForChanges),
            2 => (Fault::WrongTotal(self.dice.pick(&[1, 7])), Aim::Any),
            _ => (
                self.dice.pick(&[
                    Fault::Refuse(500),
                    Fault::Refuse(503),
                    Fault::Throttle(None),
                    Fault::Throttle(Some(seconds(2))),
                    Fault::Throttle(Some(timeout * 2)),
                    Fault::FailAfterwards,
                    Fault::Slow(timeout / 4),
                    Fault::Slow(timeout * 2),
                    Fault::LoseReply,
                ]),
                self.dice.pick(&[
                    Aim::Any,
                    Aim::Any,
                    Aim::Logins,
                    Aim::Writes,
                    Aim::LaterPages,
                ]),
            ),
        };
        let calls = self.dice.pick(&[1, 1, 2, 6]);
        VendorEvent::Trouble { fault, aim, calls }
    }

    fn operation(&mut self) -> Operation {
        let replica = self.replica();
        let mut choices = vec![
            Operation::Reload(replica),
            Operation::Restart(replica),
            Operation::Kill(replica),
        ];
        if self.setup.pace == Pace::Real {
            choices.extend([
                Operation::Stall(replica, self.dice.pick(&[seconds(1), seconds(6)])),
                Operation::DropStoreConnections,
                Operation::SaveStore,
                Operation::RollBackStore,
                Operation::EmptyStore,
            ]);
        }
        self.dice.pick(&choices)
    }
}
