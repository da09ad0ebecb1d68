//! What is wrong with a config, and where.

/// The keys and array indexes that lead to a value.
pub type Key = Vec<String>;

#[derive(Clone, Debug)]
pub struct Fault {
    pub key: Key,
    pub message: String,
}

impl Fault {
    /// `key` is dotted. Use [`Fault::under`] for parts that may hold a dot themselves.
    pub fn at(key: &str, message: impl ToString) -> Fault {
        let key = key
            .split('.')
            .filter(|part| !part.is_empty())
            .map(str::to_owned)
            .collect();
        Fault {
            key,
            message: message.to_string(),
        }
    }

    pub fn under(mut self, table: &[&str]) -> Fault {
        self.key
            .splice(0..0, table.iter().map(|part| (*part).to_owned()));
        self
    }
}

impl From<Fault> for Vec<Fault> {
    fn from(fault: Fault) -> Vec<Fault> {
        vec![fault]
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
