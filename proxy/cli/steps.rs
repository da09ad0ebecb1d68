//! How `check --connect` reports on one thing: a line for each step, or one line for them all.

use super::say;

#[derive(Default)]
pub struct Steps {
    is_quiet: bool,
    /// The step that failed, and why.
    failure: Option<(&'static str, String)>,
    skipped: Option<&'static str>,
    /// The SHA-256 of a certificate that is not pinned.
    pin: Option<String>,
}

impl Steps {
    /// Prints nothing, and leaves it all to [`Steps::summary`].
    pub fn quiet() -> Steps {
        Steps {
            is_quiet: true,
            ..Steps::default()
        }
    }

    /// Returns `None`, to end the attempt, if the step failed.
    pub fn step(&mut self, name: &'static str, outcome: Result<String, String>) -> Option<()> {
        match outcome {
            Ok(note) => {
                self.print(name, "ok", &note);
                Some(())
            }
            Err(cause) => {
                self.print(name, "FAILED", &cause);
                self.failure = Some((name, cause));
                None
            }
        }
    }

    pub fn skip(&mut self, name: &'static str, reason: &str) {
        self.print(name, "skipped", reason);
        self.skipped = Some(name);
    }

    pub fn offer_pin(&mut self, fingerprint: Option<&str>) {
        self.pin = fingerprint.map(str::to_owned);
    }

    fn print(&self, name: &str, verdict: &str, text: &str) {
        if !self.is_quiet {
            say(format!("  {name:<12} {verdict:<7} {text}").trim_end());
        }
    }

    /// One line, which ends in the pin if there is one to set.
    pub fn summary(&self) -> String {
        let verdict = match (&self.failure, self.skipped) {
            (Some(("certificate", _)), _) if self.pin.is_some() => {
                "FAILED  certificate: not trusted".to_owned()
            }
            (Some((name, cause)), _) => format!("FAILED  {name}: {cause}"),
            (None, Some(name)) => format!("ok      {name} skipped"),
            (None, None) => "ok".to_owned(),
        };
        match &self.pin {
            Some(pin) => format!("{verdict}  tls.pin_sha256 = \"{pin}\""),
            None => verdict,
        }
    }
}
