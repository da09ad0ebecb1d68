//! The fields of a login request, wherever clients put them: JSON, multipart, a form or the query.

use crate::message::{Call, fields};
use futures_util::{FutureExt, stream};
use http::header;
use serde_json::Value;
use std::convert::Infallible;

/// The body's fields, and then the query's. Their number is bounded by the size of a login's body.
pub struct LoginForm(Vec<(String, String)>);

impl LoginForm {
    pub fn of(call: &Call) -> LoginForm {
        let in_body = json_fields(call).or_else(|| multipart_fields(call));
        let mut all =
            in_body.unwrap_or_else(|| form_urlencoded::parse(&call.body).into_owned().collect());
        let (_, query) = call.target.split_once('?').unwrap_or_default();
        all.extend(form_urlencoded::parse(query.as_bytes()).into_owned());
        LoginForm(all)
    }

    pub fn get(&self, wanted: &str) -> Option<&str> {
        self.all(wanted).next()
    }

    pub fn all(&self, wanted: &str) -> impl Iterator<Item = &str> {
        let named = self.0.iter().filter(move |(name, _)| name == wanted);
        named.map(|(_, value)| value.as_str())
    }
}

fn json_fields(call: &Call) -> Option<Vec<(String, String)>> {
    let object: serde_json::Map<String, Value> = serde_json::from_slice(&call.body).ok()?;
    Some(
        object
            .into_iter()
            .filter_map(|(name, value)| match value {
                Value::Null => None,
                Value::String(text) => Some((name, text)),
                other => Some((name, other.to_string())),
            })
            .collect(),
    )
}

fn multipart_fields(call: &Call) -> Option<Vec<(String, String)>> {
    let boundary =
        multer::parse_boundary(fields::text(&call.headers, header::CONTENT_TYPE)?).ok()?;
    let body = stream::iter([Ok::<_, Infallible>(call.body.clone())]);
    let mut parts = multer::Multipart::new(body, boundary);
    let reading = async {
        let mut all = Vec::new();
        while let Ok(Some(part)) = parts.next_field().await {
            let name = part.name().unwrap_or_default().to_owned();
            all.push((name, part.text().await.ok()?));
        }
        Some(all)
    };
    // The body is at hand, so nothing waits.
    reading.now_or_never()?
}
