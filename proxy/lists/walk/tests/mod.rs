//! Walks against generated vendors, with the vendor's own list as the oracle.

mod vendor;

use super::address::PageAddress;
use super::steps::{Conclusion, Walk, WalkOpening};
use super::verdict::ListVerdict;
use crate::config::Lists;
use crate::lists::parse::reply::PageReply;
use crate::lists::render::merge;
use crate::message::Memory;
use crate::seeded;
use bytes::Bytes;
use proptest::prelude::*;
use serde_json::{Value, json};
use std::collections::HashMap;
use std::sync::Arc;
use vendor::{Habits, PagingVendor, STYLES, Style, Total, habits};

const HONEST: &[Total] = &[Total::None, Total::Header, Total::Field];
const ANY: &[Total] = &[
    Total::None,
    Total::Header,
    Total::Field,
    Total::OfThePage,
    Total::TooLarge,
];

#[derive(Debug)]
enum WalkOutcome {
    Listed(ListVerdict, Bytes),
    PassedOn,
    Failed,
}

/// Pages that are read ahead reach the vendor in any order.
fn walk(config: Lists, seed: u64, mut answer: impl FnMut(&str) -> PageReply) -> WalkOutcome {
    let config = Arc::new(config);
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut address = PageAddress::new(config.clone(), "/a");
    let mut walk = loop {
        let reply = answer(&address.first());
        match Walk::open(config.clone(), address, &reply) {
            WalkOpening::List(walk) => break walk,
            WalkOpening::Again(plainer) => address = plainer,
            WalkOpening::NoList(_) => return WalkOutcome::PassedOn,
            WalkOpening::Unusable(_) => return WalkOutcome::Failed,
        }
    };
    let mut pending = HashMap::new();
    loop {
        match walk.conclusion() {
            Some(Conclusion::Record) => return WalkOutcome::PassedOn,
            Some(Conclusion::List(verdict)) => {
                let reply =
                    merge::whole(&config, &walk.drain(), &verdict, &Memory::new(usize::MAX))
                        .unwrap();
                return WalkOutcome::Listed(verdict, reply.body.bytes().unwrap().clone());
            }
            None => assert!(walk.reads() < 5000, "the walk does not end"),
        }
        let mut wanted = walk.wanted(3);
        let next = wanted[0].clone();
        rng.shuffle(&mut wanted);
        for target in wanted {
            pending
                .entry(target)
                .or_insert_with_key(|target| answer(target));
        }
        let parsed = walk.parser().parse(pending.remove(&next).unwrap());
        if walk.accept(parsed).is_err() {
            return WalkOutcome::Failed;
        }
    }
}

/// Makes a change before each later call with the chance `churn`. Gives the ids if the list is `complete`.
fn complete(vendor: &mut PagingVendor, config: Lists, churn: f64) -> Result<Vec<u64>, WalkOutcome> {
    let outcome = walk(config, vendor.rng.u64(..), |target| {
        if vendor.calls > 0 && vendor.rng.f64() < churn {
            vendor.change();
        }
        vendor.answer(target)
    });
    let WalkOutcome::Listed(ListVerdict::Complete(..), body) = &outcome else {
        return Err(outcome);
    };
    let body: Value = serde_json::from_slice(body).unwrap();
    assert!(
        body["meta"]["next"].is_null() && body["has_more"] != true,
        "{body}"
    );
    Ok(body["data"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item["id"].as_u64().unwrap())
        .collect())
}

/// What no reply can reveal, as `verdict.rs` lists it.
fn hides_its_rest(habits: &Habits, misspelt: Option<usize>, churn: f64) -> bool {
    let is_positional = matches!(habits.style, Style::Page | Style::Offset);
    let is_clamped = habits.clamp < 100;
    let has_no_total =
        matches!(habits.total, Total::None | Total::OfThePage) || misspelt == Some(4);
    // A first page that is clamped in silence looks like the last one.
    let calls_it_all = habits.total == Total::OfThePage;
    let ignores_both_parameters = misspelt == Some(0) && (!habits.heeds_size || habits.clamp == 1);
    let slides_off_page_two = churn > 0.0 && habits.style == Style::Page;
    // Pages that cannot overlap are read twice, and two changes in between can undo each other.
    let cannot_overlap = match habits.style {
        Style::Page | Style::PageLink => {
            !habits.heeds_size || habits.clamp < 8 || misspelt.is_some()
        }
        Style::Offset | Style::OffsetLink => habits.clamp <= 2,
        _ => false,
    };
    let may_be_undone = cannot_overlap && churn > 0.0 && (has_no_total || misspelt == Some(3));
    let hides_pages = (is_clamped && calls_it_all) || (has_no_total && ignores_both_parameters);
    may_be_undone
        || (is_positional && (hides_pages || (is_clamped && has_no_total && slides_off_page_two)))
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn a_still_list_is_complete_and_in_order(habits in habits(HONEST), len in 0..400_u64) {
        let mut vendor = PagingVendor::new(habits.clone(), len, 0);
        let ids = complete(&mut vendor, habits.config(None), 0.0);
        // A full page with no cursor header may as well have had it misspelt.
        let is_in_doubt = habits.style == Style::CursorHeader && len == 100 && habits.clamp == 100 && habits.total == Total::None;
        prop_assert_eq!(ids.ok(), (!is_in_doubt).then_some(vendor.ids));
        prop_assert!(vendor.calls as u64 <= 2 * len.div_ceil(habits.clamp as u64) + 6, "{} calls", vendor.calls);
    }

    #[test]
    fn complete_never_lacks_a_lasting_item(
        habits in habits(ANY),
        len in 1..400_u64,
        misspelt in prop::option::of(0..7_usize),
        churn in prop_oneof![Just(0.0), 0.0..1.0],
        failing_call in prop::option::weighted(0.2, 2..5_usize),
        seed: u64,
    ) {
        let mut vendor = PagingVendor::new(habits.clone(), len, seed);
        vendor.failing_call = failing_call;
        let before = vendor.ids.clone();
        if let Ok(mut ids) = complete(&mut vendor, habits.config(misspelt), churn) {
            ids.sort_unstable();
            prop_assert!(ids.windows(2).all(|pair| pair[0] != pair[1]), "an item came twice");
            let lost = before.iter().filter(|id| !vendor.deleted.contains(id) && ids.binary_search(id).is_err()).count();
            prop_assert!(lost == 0 || hides_its_rest(&habits, misspelt, churn), "{lost} lasting items are missing");
        }
    }

    #[test]
    fn a_list_that_grows_at_its_front_needs_no_overlap(len in 1..600_u64, churn in prop_oneof![Just(0.0), 0.0..1.0], seed: u64) {
        let habits = Habits { style: Style::Page, total: Total::Header, clamp: 100, heeds_size: true, past_the_end_is_404: false };
        let mut vendor = PagingVendor::new(habits.clone(), len, seed);
        vendor.at_front = true;
        let before = vendor.ids.clone();
        let ids = complete(&mut vendor, Lists { overlap: Some(false), ..habits.config(None) }, churn);
        prop_assert!(churn > 0.0 || (ids.is_ok() && vendor.calls as u64 == len / 100 + 1));
        prop_assert!(ids.iter().all(|ids| before.iter().all(|id| ids.contains(id) || vendor.deleted.contains(id))));
    }

    #[test]
    fn a_record_is_never_altered_and_costs_at_most_two_more_calls(
        habits in habits(ANY),
        fields in prop::sample::subsequence(vec![
            ("id", json!(1)), ("total", json!(7)), ("data", json!([{ "id": 1 }, { "id": 2 }])), ("tags", json!(["a"])), ("count", json!(0)),
        ], 0..=5),
        refusal in prop::option::of(prop::sample::select(&[400_u16, 404][..])),
    ) {
        let record: Bytes = format!("{:#}", Value::from_iter(fields)).into();
        let mut calls = 0;
        let outcome = walk(habits.config(None), 0, |target| {
            calls += 1;
            let asks_for_a_page = ["page=", "offset=", "after="].iter().any(|name| target.contains(name));
            let status = if asks_for_a_page { refusal.unwrap_or(200) } else { 200 };
            PageReply { status, headers: Default::default(), body: Some(record.clone()) }
        });
        match outcome {
            WalkOutcome::Listed(_, body) => prop_assert_eq!(body, record),
            other => prop_assert!(matches!(other, WalkOutcome::PassedOn)),
        }
        prop_assert!(calls <= 3, "{calls} calls");
    }
}

/// At two calls a second, one change a second is one for every other call.
#[test]
fn with_a_change_a_second_in_900_items_nearly_all_walks_are_complete() {
    for (style, total) in STYLES
        .into_iter()
        .flat_map(|style| [(style, Total::Header), (style, Total::None)])
    {
        let habits = Habits {
            style,
            total,
            clamp: 100,
            heeds_size: true,
            past_the_end_is_404: false,
        };
        let is_complete = |seed: &u64| {
            complete(
                &mut PagingVendor::new(habits.clone(), 900, *seed),
                habits.config(None),
                0.5,
            )
            .is_ok()
        };
        let whole = (0..40).filter(is_complete).count();
        assert!(whole >= 38, "{style:?}, {total:?}: {whole} of 40");
    }
}

#[test]
fn overlap_takes_few_calls_and_the_estimate_counts_them() {
    let habits = Habits {
        style: Style::Page,
        total: Total::Header,
        clamp: 100,
        heeds_size: true,
        past_the_end_is_404: false,
    };
    for (len, calls) in [(250, 3), (3000, 34), (9000, 103)] {
        let mut vendor = PagingVendor::new(habits.clone(), len, 0);
        let config = Arc::new(habits.config(None));
        let first = vendor.answer("/a?size=100");
        let WalkOpening::List(walk) =
            Walk::open(config.clone(), PageAddress::new(config, "/a"), &first)
        else {
            panic!()
        };
        complete(&mut vendor, habits.config(None), 0.0).unwrap();
        assert_eq!(vendor.calls as u64 - 1, calls, "calls made for {len} items");
        assert_eq!(
            walk.calls_left() + 1,
            calls,
            "calls estimated for {len} items"
        );
    }
}
