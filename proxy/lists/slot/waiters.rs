//! All the waiters of one slot. No I/O.

use super::events::Effects;
use super::waiter::{Answer, ListRequest, Waiter, WaiterRole};
use crate::clock::Moment;
use crate::config::Priority;
use std::sync::Arc;

/// In the order in which they came. There is at most one waiter for each open request or poll.
#[derive(Default)]
pub struct Waiters(Vec<Waiter>);

impl Waiters {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Waiter> {
        self.0.iter_mut()
    }

    pub fn push(&mut self, waiter: Waiter) {
        self.0.push(waiter);
    }

    pub fn find(&self, request: &Arc<ListRequest>) -> Option<&Waiter> {
        self.iter().find(|waiter| waiter.is_for(request))
    }

    pub fn remove(&mut self, request: &Arc<ListRequest>) -> Option<Waiter> {
        let at = self.iter().position(|waiter| waiter.is_for(request))?;
        Some(self.0.remove(at))
    }

    /// Takes out the waiters that `is_meant` selects, one by one as the iterator is read.
    pub fn take(&mut self, is_meant: impl Fn(&Waiter) -> bool) -> impl Iterator<Item = Waiter> {
        self.0.extract_if(.., move |waiter| is_meant(waiter))
    }

    /// Answers each waiter for which `answer_for` has an answer. The others stay, in their order.
    pub fn answer_each(&mut self, mut answer_for: impl FnMut(&mut Waiter) -> Option<Answer>) {
        for mut waiter in std::mem::take(&mut self.0) {
            match answer_for(&mut waiter) {
                Some(answer) => waiter.answer(answer),
                None => self.0.push(waiter),
            }
        }
    }

    /// Makes the first waiter the leader of a new run and the others its followers. Returns the leader's request.
    pub fn choose_leader(&mut self, effects: &mut Effects) -> Option<Arc<ListRequest>> {
        let (leader, others) = self.0.split_first_mut()?;
        leader.role = WaiterRole::Leader;
        effects.log(&leader.request, "the read starts a run");
        for waiter in others {
            // If the leader's caller has hung up, its run will end at once and cannot be joined.
            let Some(interest) = leader.context().join(waiter.context().priority()) else {
                waiter.role = WaiterRole::Behind;
                continue;
            };
            waiter.role = WaiterRole::Follower(interest);
            let message = "the read joins another's run";
            effects.log_with_leader(&waiter.request, message, leader.context());
        }
        Some(leader.request.clone())
    }

    /// The highest priority among the waiters, and low if there are none.
    pub fn priority(&self) -> Priority {
        let priorities = self.iter().map(|waiter| waiter.context().priority());
        priorities.min().unwrap_or(Priority::Low)
    }

    /// A run that reads at this generation has the writes that every waiter has to see.
    pub fn latest_generation(&self) -> u64 {
        let generations = self.iter().map(|waiter| waiter.generation);
        generations.max().unwrap_or(0)
    }

    /// A page from after this time is recent enough for every waiter.
    pub fn not_before(&self) -> Moment {
        let limits = self.iter().map(Waiter::not_before);
        limits.max().unwrap_or_default()
    }
}
