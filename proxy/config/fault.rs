//! What is wrong with a config, and where.

/// The keys and array indexes that lead to a value.
pub type Key = Vec<String>;

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub key: Key,
    pub message: String,
    pub kind: FaultKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultKind {
    UnknownKey,
    /// The table at the fault's key lacks a key that it needs.
    MissingKey,
    ExpectedTable,
    /// A number or a switch was expected, which may also be given as text.
    ExpectedNumberOrSwitch,
    Other,
}

impl FaultKind {
    /// A misspelt key may well be a secret's, and so may text where a table belongs.
    pub fn may_be_at_a_secret(self) -> bool {
        matches!(self, FaultKind::UnknownKey | FaultKind::ExpectedTable)
    }
}

impl Fault {
    /// `key` is dotted. Use [`Fault::under`] for parts that may hold a dot themselves.
    pub fn at(key: &str, message: impl ToString) -> Fault {
        let key = key
            .split('.')
            .filter(|part| !part.is_empty())
            .map(str::to_owned)
            .collect();
        Fault::at_key(key, message)
    }

    pub fn at_key(key: Key, message: impl ToString) -> Fault {
        Fault {
            key,
            message: message.to_string(),
            kind: FaultKind::Other,
        }
    }

    /// For the key `name`, which is none of `known`. Use [`Fault::under`] to say where it is.
    pub fn unknown_key<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Fault {
        Fault {
            kind: FaultKind::UnknownKey,
            ..Fault::at("", format!("unknown key; {}", suggest(name, known)))
        }
    }

    pub fn under(mut self, table: &[&str]) -> Fault {
        self.key
            .splice(0..0, table.iter().map(|part| (*part).to_owned()));
        self
    }
}

/// Collects faults, so that one run of `check` reports them all.
///
/// A check records its fault and goes on. It returns early only where the remaining checks need
/// the value that is faulty.
#[derive(Clone, Debug, Default)]
pub struct Faults(pub Vec<Fault>);

impl Faults {
    pub fn add(&mut self, fault: Fault) {
        self.0.push(fault);
    }

    /// Records a fault at `key` unless `holds`.
    pub fn ensure(&mut self, holds: bool, key: &str, message: &str) {
        if !holds {
            self.add(Fault::at(key, message));
        }
    }

    /// Returns the value of `result`, or records its faults.
    pub fn record<T>(&mut self, result: Result<T, impl Into<Faults>>) -> Option<T> {
        self.record_under(&[], result)
    }

    /// As [`Faults::record`], for a result whose keys start inside `table`.
    pub fn record_under<T>(
        &mut self,
        table: &[&str],
        result: Result<T, impl Into<Faults>>,
    ) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(faults) => {
                let faults = faults.into().0.into_iter();
                self.0.extend(faults.map(|fault| fault.under(table)));
                None
            }
        }
    }

    /// Records each of the `given` keys that is not `wanted`, and returns the wanted keys that are missing.
    /// `settings` are the table's other keys, which are offered as corrections too.
    pub fn check_keys<'a>(
        &mut self,
        given: &[&str],
        wanted: &[&'a str],
        settings: &[&'a str],
    ) -> Vec<&'a str> {
        let mut unknown = 0;
        for name in given.iter().filter(|name| !wanted.contains(name)) {
            let known = wanted.iter().chain(settings).copied();
            self.add(Fault::unknown_key(name, known).under(&[name]));
            unknown += 1;
        }
        let mut missing = wanted.to_vec();
        missing.retain(|name| !given.contains(name));
        // As many unknown keys as missing ones are those keys, misspelt.
        if missing.len() <= unknown {
            missing.clear();
        }
        missing
    }

    /// The messages alone, for a place where the keys would mislead.
    pub fn messages(&self) -> String {
        let messages: Vec<&str> = self.0.iter().map(|fault| &*fault.message).collect();
        messages.join("; ")
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns a value that was recorded earlier, unless there is any fault.
    pub fn or_value<T>(self, value: Option<T>) -> Result<T, Faults> {
        match value {
            Some(value) if self.is_empty() => Ok(value),
            _ => Err(self),
        }
    }

    /// Fails if any fault was recorded.
    pub fn into_result(self) -> Result<(), Faults> {
        if self.is_empty() { Ok(()) } else { Err(self) }
    }
}

impl From<Fault> for Faults {
    fn from(fault: Fault) -> Faults {
        Faults(vec![fault])
    }
}

/// Fails with a fault at `key` unless `holds`.
pub fn ensure(holds: bool, key: &str, message: &str) -> Result<(), Fault> {
    if holds {
        Ok(())
    } else {
        Err(Fault::at(key, message))
    }
}

/// "did you mean …?" when one of `known` is close to `given`, else the choices.
pub fn suggest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let given = given.to_lowercase();
    let scored = known.iter().map(|name| (similarity(&given, name), name));
    match scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
    {
        Some((_, name)) => format!("did you mean `{name}`?"),
        None if known.is_empty() => "there are none".into(),
        None => format!("the choices are `{}`", known.join("`, `")),
    }
}

/// From 0 to 1. One slip leaves little of a short name, so that counts as close whatever the length.
fn similarity(given: &str, name: &str) -> f64 {
    let score = strsim::jaro_winkler(given, name);
    if name.len() > 2 && strsim::damerau_levenshtein(given, name) == 1 {
        score.max(0.9)
    } else {
        score
    }
}
