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
    /// Whether the failure is that the certificate is not trusted.
    is_untrusted: bool,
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

    pub fn offer_pin(&mut self, fingerprint: &str) {
        self.pin = Some(fingerprint.to_owned());
    }

    /// Fails the certificate's step, and offers the pin that would mend it.
    pub fn untrusted(&mut self, cause: String, fingerprint: &str) -> Option<()> {
        self.pin = Some(fingerprint.to_owned());
        self.is_untrusted = true;
        self.step("certificate", Err(cause))
    }

    fn print(&self, name: &str, verdict: &str, text: &str) {
        if !self.is_quiet {
            say(format!("  {name:<12} {verdict:<7} {text}").trim_end());
        }
    }

    /// One line, which ends in the pin if there is one to set.
    pub fn summary(&self) -> String {
        let verdict = if self.is_untrusted {
            // The whole cause would repeat the pin.
            "FAILED  certificate: not trusted".to_owned()
        } else if let Some((name, cause)) = &self.failure {
            format!("FAILED  {name}: {cause}")
        } else if let Some(name) = self.skipped {
            format!("ok      {name} skipped")
        } else {
            "ok".to_owned()
        };
        match &self.pin {
            Some(pin) => format!("{verdict}  tls.pin_sha256 = \"{pin}\""),
            None => verdict,
        }
    }
}
