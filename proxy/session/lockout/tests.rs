//! The rules against a central AAA server, on a simulated clock.

use super::history::{DeviceTerms, GateVerdict, SecretHistory, SecretOutcome, SecretUse, Trial};
use crate::clock::{Moment, SECOND};
use std::time::Duration;

const DAY: Duration = Duration::from_secs(86_400);

struct Network {
    history: SecretHistory,
    now: Moment,
    devices: Vec<DeviceTerms>,
    /// When each refusal came, and from which device.
    refusals: Vec<(Moment, usize)>,
}

impl Network {
    fn of(count: usize, is_password: bool) -> Network {
        let device = |number: usize| DeviceTerms {
            device: number.to_string(),
            is_password,
            is_shared: count > 1,
            backoff: SECOND * 60,
        };
        Network {
            history: SecretHistory::default(),
            now: Moment::from_secs(1_000_000),
            devices: (0..count).map(device).collect(),
            refusals: Vec::new(),
        }
    }

    fn judge(&self, device: usize) -> GateVerdict {
        let login = SecretUse::Login { needed: self.now };
        self.history.judge(&self.devices[device], login, self.now)
    }

    /// Whether the device logged in.
    fn log_in(&mut self, device: usize, accepts: bool) -> bool {
        self.now = self.now + SECOND;
        if self.judge(device) != GateVerdict::SendAlone {
            return false;
        }
        let outcome = if accepts {
            SecretOutcome::Accepted
        } else {
            SecretOutcome::Refused
        };
        self.history
            .note(&self.devices[device], Some(0), outcome, self.now, self.now);
        if !accepts {
            self.refusals.push((self.now, device));
        }
        accepts
    }

    /// Random devices ask for a login, one a second.
    fn run(&mut self, seed: u64, span: Duration, accepts: impl Fn(usize) -> bool) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let end = self.now + span;
        while self.now < end {
            let device = rng.usize(..self.devices.len());
            self.log_in(device, accepts(device));
        }
    }

    fn begin_trial(&mut self, id: u64) {
        self.history.trials.push(Trial {
            id,
            began: self.now,
            until: self.now + SECOND * 300,
        });
    }
}

#[test]
fn a_mistyped_password_is_refused_twice_in_a_whole_day() {
    for count in [1, 2, 40] {
        let mut network = Network::of(count, true);
        network.run(count as u64, DAY, |_| false);
        assert_eq!(network.refusals.len(), 2, "{count} devices");
    }
}

#[test]
fn a_password_that_was_changed_is_refused_twice_and_then_once_an_hour() {
    for count in [1, 2, 40] {
        let mut network = Network::of(count, true);
        network.run(1, SECOND * 600, |_| true);
        network.run(2, SECOND * 3500, |_| false);
        assert_eq!(network.refusals.len(), 2, "{count} devices");
        network.run(3, SECOND * 3600 * 5, |_| false);
        assert_eq!(network.refusals.len(), 7, "{count} devices");
        network.run(4, SECOND * 3700, |_| true);
        assert!(network.log_in(0, true), "{count} devices never recover");
    }
}

#[test]
fn a_device_with_its_own_password_stops_no_other_and_is_asked_twice() {
    for seed in 0..20 {
        let mut network = Network::of(12, true);
        network.log_in(0, false);
        network.run(seed, SECOND * 600 * seed as u32, |device| device != 0);
        for device in 1..12 {
            assert!(network.log_in(device, true), "seed {seed}, device {device}");
        }
        assert!(network.refusals.len() <= 2, "seed {seed}");
    }
}

#[test]
fn an_applications_secret_is_tried_again_with_growing_pauses() {
    let mut network = Network::of(1, false);
    network.run(0, SECOND * 9000, |_| false);
    let gaps = network.refusals.windows(2);
    let gaps: Vec<u64> = gaps
        .map(|pair| pair[1].0.since(pair[0].0).as_secs())
        .collect();
    assert_eq!(gaps, [60, 240, 960, 3600, 3600]);
}

#[test]
fn a_device_that_hangs_holds_up_the_next_for_five_seconds_and_counts_as_a_refusal_for_twenty() {
    let mut network = Network::of(3, true);
    network.begin_trial(1);
    assert_eq!(network.judge(1), GateVerdict::Wait);
    network.now = network.now + SECOND * 5;
    assert_eq!(network.judge(1), GateVerdict::SendAlone);
    network.log_in(1, false);
    assert_eq!(network.judge(2), GateVerdict::Wait);
    network.now = network.now + SECOND * 14;
    assert_eq!(network.judge(2), GateVerdict::SendAlone);
}
