//! One run of `check` reports every fault, and none that only follows from another.

use super::check;

/// The line and key of each fault, in the order printed.
async fn faults_in(config: &str) -> Vec<String> {
    let (is_valid, printed) = check(config, &[]).await;
    assert!(!is_valid, "{printed}");
    let place = |line: &str| {
        let (_, rest) = line.split_once("sluicegate.toml:")?;
        let parts: Vec<&str> = rest.split(": ").take(2).collect();
        Some(parts.join(" "))
    };
    printed.lines().filter_map(place).collect()
}

#[tokio::test]
async fn several_faults_of_meaning_in_each_table() {
    let config = "\
[server]
threads = 0
max_connections = 0
tls = { cert = 'none.pem', key = 'none.key' }
[upstreams.up]
url = 'https://api.example.com'
retries = 11
budget.concurrency = 0
budget.max_queue = 0
lists.paging = 'page'
lists.total_header = 'no name'
headers.Host = 'a'
headers.Connection = 'b'
[[upstreams.up.keep]]
path = 'users'
every = '0s'
";
    let expected = [
        "2 server.threads",
        "3 server.max_connections",
        "4 server.tls",
        "7 upstreams.up.retries",
        "8 upstreams.up.budget.concurrency",
        "9 upstreams.up.budget.max_queue",
        "10 upstreams.up.lists.position_param",
        "11 upstreams.up.lists.total_header",
        "12 upstreams.up.headers.Host",
        "13 upstreams.up.headers.Connection",
        "15 upstreams.up.keep.0.path",
        "16 upstreams.up.keep.0.every",
    ];
    assert_eq!(faults_in(config).await, expected);
}

#[tokio::test]
async fn several_faults_in_the_tables_that_stages_check() {
    let config = "\
[upstreams.up]
url = 'https://api.example.com'
proxy = 'ftp://proxy.example.net'
tls.pin_sha256 = 'abc'
tls.cert = 'none.pem'
tls.key = 'none.key'
[jwt]
issuer = 'a'
audience = 'b'
public_key_file = 'none.pem'
algorithms = ['XX256']
[callers.first]
key = 'clé'
limit = '5/h utc'
allow = ['GET upp/**']
[callers.second]
allow = ['FETCH up/**']
[upstreams.up.auth]
client_id = 'a'
client_secrt = 'b'
token_url = 'token'
header = 'no name'
probe_path = 'me'
[store]
redis_url = 'http://127.0.0.1'
secret = 'short'
cache_lease = '5s'
";
    let expected = [
        "3 upstreams.up.proxy",
        "4 upstreams.up.tls.pin_sha256",
        "5 upstreams.up.tls.cert",
        "10 jwt.public_key_file",
        "11 jwt.algorithms",
        "13 callers.first.key",
        "14 callers.first.limit",
        "15 callers.first.allow.0",
        "16 callers.second",
        "17 callers.second.allow.0",
        "20 upstreams.up.auth.client_secrt",
        "21 upstreams.up.auth.token_url",
        "22 upstreams.up.auth.header",
        "23 upstreams.up.auth.probe_path",
        "25 store.redis_url",
        "26 store.secret",
        "27 store.cache_lease",
    ];
    assert_eq!(faults_in(config).await, expected);
}

#[tokio::test]
async fn a_misspelt_key_or_an_unset_variable_hides_no_other_fault() {
    let config = "\
[upstreams.up]
url = 'https://api.example.com'
cache.tll = '1m'
auth.value = '${SG_UNSET}'
retries = 11
budget.limits = [
  '5/fortnight',
  '2/s',
  '3/s',
]
[[upstreams.up.routes]]
path = '/a'
lists.pageing = 'link'
lists.max_pages = 0
";
    let expected = [
        "3 upstreams.up.cache.tll",
        "4 upstreams.up.auth.value",
        "5 upstreams.up.retries",
        "7 upstreams.up.budget.limits.0",
        "9 upstreams.up.budget.limits.2",
        "13 upstreams.up.routes.0.lists.pageing",
        "14 upstreams.up.routes.0.lists.max_pages",
    ];
    assert_eq!(faults_in(config).await, expected);
}

#[tokio::test]
async fn what_only_follows_from_a_fault_is_not_reported() {
    let config = "\
[upstreams.misspelt_url]
ulr = 'https://api.example.com'
[upstreams.unknown_preset]
preset = 'okta'
auth = { team = 'a', key_id = 'b', key_secret = 'c' }
[upstreams.unknown_model]
like = 'nothing'
[upstreams.faulty_lists]
url = 'https://api.example.com'
lists.max_pages = 0
routes = [{ path = '/a', lists.paging = 'link' }]
[callers.app]
kye = 'a key that is long enough'
allow = ['GET unknown_model/**']
";
    let expected = [
        "2 upstreams.misspelt_url.ulr",
        "4 upstreams.unknown_preset.preset",
        "7 upstreams.unknown_model.like",
        "10 upstreams.faulty_lists.lists.max_pages",
        "13 callers.app.kye",
    ];
    assert_eq!(faults_in(config).await, expected);
}
