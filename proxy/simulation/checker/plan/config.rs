//! The config that ops would write for a [`Setup`].

use super::setup::{Counting, Login, Pace, Paging, Rate, ReportForm, Setup, Twin};

/// Every credential of the vendor's has this in it, so that a leak is easy to see.
pub const SECRET_MARK: &str = "hush";
/// The accounts at the vendor. The second is the twin's, if that has its own.
pub const ACCOUNTS: [&str; 2] = ["first", "second"];

pub fn secret_of(account: &str) -> String {
    format!("{SECRET_MARK}-secret-of-{account}")
}

pub fn list_path(list: usize) -> String {
    format!("/list{list}/items")
}

const CALLERS: &str = "
[callers]
high = { key = 'the-key-of-caller-high', allow = ['* **'], priority = 'high' }
normal = { key = 'the-key-of-caller-normal', allow = ['* **'] }
low = { key = 'the-key-of-caller-low', allow = ['* **'], priority = 'low' }
";

impl Setup {
    /// All but `[server]` and `[store]`. Each `edition` differs, so that a reload has a change to make.
    pub fn config(&self, url: &str, edition: u64) -> String {
        let mut lines = vec!["[upstreams.up]".to_owned()];
        lines.extend(self.upstream(url, ACCOUNTS[0], edition));
        if let Some(Twin::SameAccount(header)) = self.twin {
            lines.push(format!("headers.{header} = 'one'"));
        }
        lines.extend(self.kept_lists());
        match self.twin {
            None => {}
            Some(Twin::OtherAccount) => {
                lines.push("\n[upstreams.twin]".into());
                lines.extend(self.upstream(url, ACCOUNTS[1], edition));
            }
            Some(Twin::SameAccount(header)) => {
                lines.push("\n[upstreams.twin]".into());
                lines.extend(self.upstream(url, ACCOUNTS[0], edition));
                lines.push(format!("headers.{header} = 'two'"));
            }
        }
        lines.push(CALLERS.into());
        lines.join("\n")
    }

    fn upstream(&self, url: &str, account: &str, edition: u64) -> Vec<String> {
        let mut lines = vec![
            format!("url = '{url}'"),
            format!("timeout = '{:?}'", self.timeout()),
            format!("budget.max_queue = {}", 10_000 + edition),
        ];
        lines.extend(self.auth(account));
        lines.extend(self.budget());
        lines.extend(self.cache_rules());
        lines.push(self.paging_rules());
        lines.extend(self.routes());
        lines
    }

    fn auth(&self, account: &str) -> Option<String> {
        let secret = secret_of(account);
        let timeout = self.timeout();
        let login = format!("token_url = '/login', timeout = '{timeout:?}'");
        let client = format!("{login}, client_id = '{account}', client_secret = '{secret}'");
        let keys = match self.login {
            Login::None => return None,
            Login::Basic => {
                format!("type = 'basic', username = '{account}', password = '{secret}'")
            }
            Login::Header => format!("type = 'header', header = 'X-Key', value = '{secret}'"),
            Login::OAuth { repeats, .. } => format!(
                "{client}, refresh_early = {}, sign_in = {}, authorize_url = '/authorize'",
                !repeats, self.has_users
            ),
            Login::Rotating { .. } => {
                format!("{client}, refresh_token = '{SECRET_MARK}-refresh-0'")
            }
            Login::Session => format!(
                "{login}, type = 'request', username = '{account}', password = '{secret}', header = 'X-Key', \
                 login.basic = true, login.token_field = 'access_token', logout.path = '/logout'"
            ),
        };
        Some(format!("auth = {{ {keys} }}"))
    }

    fn budget(&self) -> Vec<String> {
        let limits = &self.limits;
        let is_utc = limits.counting == Counting::Calendar { is_declared: true };
        let mut rates = Vec::from_iter(limits.short.map(|rate| written(rate, "")));
        rates.push(written(limits.long, if is_utc { " utc" } else { "" }));
        let mut lines = vec![
            format!("budget.limits = [{}]", rates.join(", ")),
            format!("budget.reserve = '{}%'", limits.reserve_percent),
            format!("budget.max_wait = '{:?}'", limits.max_wait),
        ];
        if self.pace == Pace::Real {
            // A busy machine delays a call by more than a network does.
            lines.push("budget.guard = '3s'".into());
        }
        if let Some(cap) = limits.concurrency {
            lines.push(format!("budget.concurrency = {cap}"));
        }
        if let Some(form) = limits.report {
            let names = match form {
                ReportForm::NoReset => "limit = 'X-Limit', remaining = 'X-Remaining'",
                ReportForm::Structured => {
                    "limit = 'RateLimit-Policy', remaining = 'RateLimit', reset = 'RateLimit'"
                }
                _ => "limit = 'X-Limit', remaining = 'X-Remaining', reset = 'X-Reset'",
            };
            let window = limits.long.period;
            lines.push(format!(
                "budget.headers = [{{ window = '{window:?}', {names} }}]"
            ));
        }
        lines
    }

    fn cache_rules(&self) -> Vec<String> {
        let cache = &self.cache;
        let scope = format!("{:?}", cache.outdates).to_lowercase();
        let mut lines = vec![format!("cache.invalidate = '{scope}'")];
        for (key, span) in [
            ("ttl", cache.ttl),
            ("stale_if_error", cache.stale_if_error),
            ("stale_while_revalidate", cache.stale_while_revalidate),
        ] {
            lines.extend(span.map(|span| format!("cache.{key} = '{span:?}'")));
        }
        lines
    }

    fn paging_rules(&self) -> String {
        let size = self.page_size;
        let keys = match self.paging {
            Paging::Numbers => {
                "paging = 'page', position_param = 'page', size_param = 'size', total_header = 'X-Total'"
            }
            Paging::NumbersOfFixedSize => {
                "paging = 'page', position_param = 'page', total_header = 'X-Total'"
            }
            Paging::Offsets => {
                "paging = 'offset', position_param = 'offset', size_param = 'size', items = 'items', total_field = 'total'"
            }
            Paging::Links => "paging = 'link', size_param = 'size', params = ['cursor']",
            Paging::Cursors => {
                "paging = 'cursor', position_param = 'cursor', size_param = 'size', items = 'items', cursor_field = 'next'"
            }
            Paging::LastId => {
                "paging = 'cursor', position_param = 'after', size_param = 'size', items = 'items', \
                 cursor_item_field = 'id', more_field = 'has_more'"
            }
        };
        format!(
            "lists = {{ {keys}, id_field = 'id', page_size = {size}, default_page_size = {size} }}"
        )
    }

    fn routes(&self) -> Vec<String> {
        let mut lines = vec!["routes = [".to_owned()];
        for (index, list) in self.lists.iter().enumerate() {
            let mut keys = Vec::new();
            if let (0, Some(rate)) = (index, self.limits.route) {
                keys.push(format!("budget.limits = [{}]", written(rate, "")));
            }
            if let Some(sync) = list.keep.and_then(|keep| keep.sync) {
                let query = if sync.by_range {
                    "range = 'changed={since},{until}'"
                } else {
                    "sort = 'sort=-updated_at,-id'"
                };
                keys.push(format!(
                    "lists.changes = {{ field = 'updated_at', {query}, ids = 'ids={{ids}}' }}"
                ));
            }
            if !keys.is_empty() {
                lines.push(format!(
                    "  {{ path = '/list{index}/**', {} }},",
                    keys.join(", ")
                ));
            }
        }
        lines.push("]".into());
        lines
    }

    fn kept_lists(&self) -> Vec<String> {
        let mut lines = vec!["keep = [".to_owned()];
        for (index, list) in self.lists.iter().enumerate() {
            let Some(keep) = list.keep else { continue };
            let mut keys = format!("path = '{}', every = '{:?}'", list_path(index), keep.every);
            if let Some(sync) = keep.sync {
                keys += &format!(", full_every = '{:?}'", sync.full_every);
            }
            lines.push(format!("  {{ {keys} }},"));
        }
        lines.push("]".into());
        lines
    }
}

fn written(rate: Rate, suffix: &str) -> String {
    format!("'{}/{:?}{suffix}'", rate.calls, rate.period)
}
