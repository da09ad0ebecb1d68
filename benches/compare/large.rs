//! Hits on a list of 25 MB. nginx cannot merge pages, so its origin has the gateway's own answer as a
//! file, and as a compressed one. Both proxies then send the same bytes from their caches.

use crate::peers;
use crate::speed::{Load, compare};
use crate::support::*;

/// Ninety pages, of items about as long as a user of 42 with all its fields.
pub const ITEMS: u64 = 9000;
const ITEM_BYTES: usize = 2780;
const PATH: &str = "/up/v2/users";

/// Text that compresses as records do: the same names, with values of their own.
pub fn item(id: u64) -> Value {
    let mut random = fastrand::Rng::with_seed(id);
    let mut item = json!({ "id": id });
    let mut bytes = 0;
    for field in 0.. {
        let name = format!("field_{field}");
        let url = format!("https://cdn.example.com/users/{:x}.jpg", random.u32(..));
        bytes += name.len() + url.len() + r#""":"","#.len();
        if bytes > ITEM_BYTES {
            break;
        }
        item[name] = url.into();
    }
    item
}

pub async fn hits() {
    let (vendor, table) = roomy(Kind::Intra);
    vendor
        .world()
        .lists
        .insert(USERS.into(), (1..=ITEMS).rev().map(item).collect());
    let config = format!("access_log = false\n{table}cache.ttl = '1h'");
    let gateway = peers::sluicegate("Sluicegate", "0", &config).await;
    let origin = peers::origin("1").await;
    let mut both = [peers::nginx_proxy(&origin.address, true).await, gateway];
    std::fs::create_dir(origin.site.path("v2")).unwrap();
    for (coding, file) in [("identity", "v2/users"), ("gzip", "v2/users.gz")] {
        let ask = |peer: &peers::Peer| {
            Ask::new("GET", &peer.address, PATH).header("accept-encoding", coding)
        };
        let list = ask(&both[1]).await;
        assert_eq!(list.is(200).header("sluicegate-list"), "complete");
        assert_eq!(list.header("content-encoding") == "gzip", coding == "gzip");
        origin.site.write(file, &list.body);
        assert!(ask(&both[0]).await.is(200).body == list.body);
        // With nothing left to fetch, whatever either proxy answers is a hit.
        std::fs::remove_file(origin.site.path(file)).unwrap();
        let calls = seen(&vendor).calls;
        for peer in &mut both {
            peer.header = Some(format!("Accept-Encoding: {coding}"));
        }
        println!("\n{coding}: {:.1} MB", list.body.len() as f64 / 1e6);
        compare(
            &both,
            1,
            Load {
                path: PATH,
                connections: 4,
                seconds: 1,
            },
        )
        .await;
        assert_eq!(seen(&vendor).calls, calls);
    }
}
