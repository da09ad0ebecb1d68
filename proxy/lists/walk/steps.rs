//! One walk through a list: says which targets to read, and what their replies come to. No I/O.
//!
//! A driver calls [`Walk::open`] with the first reply. It then reads the first of [`Walk::wanted`] and
//! gives the reply to [`Walk::accept`], until [`Walk::conclusion`] has an answer.

use super::address::{Next, PageAddress};
use super::collected::{Collected, ItemBatch};
use super::pager::{CursorPager, FirstPageFacts, PageWindow, Pager, PositionPager};
use super::positions::Positions;
use super::verdict::{self, Doubt, End, ListVerdict};
use crate::config::Lists;
use crate::lists::parse::page::Page;
use crate::lists::parse::recognize::{self, Recognized};
use crate::lists::parse::reply::{PageParser, PageReply, ParsedReply};
use crate::message::link;
use std::sync::Arc;

/// After this many replies without items, the first reply is taken for a record.
const MAX_ITEMLESS: u64 = 3;

pub struct Walk {
    config: Arc<Lists>,
    address: PageAddress,
    first: Arc<Page>,
    pager: Pager,
    /// How the windows of a pager by position are asked for.
    positions: Positions,
    collected: Collected,
    /// Whether any page has had the items' field.
    has_items: bool,
    /// The vendor refused the latest call, which is now made with fewer additions.
    is_asking_again: bool,
    reads: u64,
}

/// What the first reply comes to.
pub enum WalkOpening {
    List(Box<Walk>),
    /// The vendor refused what was added to the call. Ask again with this address.
    Again(PageAddress),
    NoList(PageAddress),
    /// The text completes "The first page …".
    Unusable(String),
}

/// A page that cannot be used. The text completes "the next page …".
#[derive(Debug)]
pub enum WalkFailure {
    /// Reading the page again may help.
    Page(String),
    /// What was read so far is at fault too.
    Walk(String),
}

pub enum Conclusion {
    List(ListVerdict),
    /// The first reply only looked like a page.
    Record,
}

/// The page that a walk wants next, for the log. It has no target, since a query may hold a secret.
pub struct NextRead {
    pub reason: &'static str,
    /// `None` where an opaque link or cursor is followed.
    pub window: Option<PageWindow>,
    /// What has to show that no item slipped past.
    pub guard: &'static str,
}

/// Whether a status says that the vendor does not accept the query.
pub fn is_refusal(status: u16) -> bool {
    matches!(status, 400 | 422)
}

impl Walk {
    /// `reply` is the reply to `address.first()`.
    pub fn open(config: Arc<Lists>, mut address: PageAddress, reply: &PageReply) -> WalkOpening {
        if is_refusal(reply.status) && address.simplify_first() {
            return WalkOpening::Again(address);
        }
        if reply.status != 200 {
            return WalkOpening::NoList(address);
        }
        let first = match recognize::first_page(&config, &reply.headers, reply.body.as_ref()) {
            Recognized::List(page) => page,
            Recognized::Other => return WalkOpening::NoList(address),
            Recognized::Unusable(cause) => return WalkOpening::Unusable(cause),
        };
        match address.next_of(&first, &address.first()) {
            Ok(next) => {
                WalkOpening::List(Box::new(Walk::start(config, address, first.into(), next)))
            }
            Err(cause) => WalkOpening::Unusable(cause),
        }
    }

    /// Chooses the pager. `next` is where `first` leads.
    fn start(
        config: Arc<Lists>,
        address: PageAddress,
        first: Arc<Page>,
        next: Option<Next>,
    ) -> Walk {
        let mut collected = Collected::default();
        let positions = Positions::of(&config, &address, &first, next.as_ref());
        let pager = match &positions {
            Some(positions) => {
                let layout = positions.layout(&address, &first);
                let facts = FirstPageFacts::of(&config, &address, &first, layout);
                Pager::Position(PositionPager::start(first.clone(), &facts, &mut collected))
            }
            None => Pager::Cursor(CursorPager::start(first.clone(), next, &mut collected)),
        };
        Walk {
            has_items: first.items_at.is_some(),
            positions: positions.unwrap_or(Positions::Links(Vec::new())),
            config,
            address,
            first,
            pager,
            collected,
            is_asking_again: false,
            reads: 1,
        }
    }

    /// The target to read next, then up to `ahead` that will follow if the list keeps still.
    pub fn wanted(&self, ahead: usize) -> Vec<String> {
        if self.is_itemless() {
            return Vec::new();
        }
        match &self.pager {
            Pager::Cursor(pager) => {
                Vec::from_iter(pager.wanted().map(|next| self.address.follow(next)))
            }
            Pager::Position(pager) => {
                // A link is known only once the page before it has come, and a record has no further pages.
                let is_one_by_one =
                    matches!(self.positions, Positions::Links(_)) || self.may_be_record();
                let ahead = if is_one_by_one { 0 } else { ahead };
                let target = |window| self.positions.target(&self.address, window);
                pager.wanted(ahead).into_iter().map(target).collect()
            }
        }
    }

    /// Which page the first of [`Walk::wanted`] is, and why it is wanted.
    pub fn next_read(&self) -> NextRead {
        let mut next = match &self.pager {
            Pager::Cursor(_) => NextRead {
                reason: "the last page has a link or cursor",
                window: None,
                guard: "opaque cursor",
            },
            Pager::Position(pager) => NextRead {
                reason: pager.reason(),
                window: pager.next_window(),
                guard: pager.guard(),
            },
        };
        if self.is_asking_again {
            next.reason = "the vendor refused what was added to its link, so less is added";
        } else if self.reads == 1 && self.may_be_record() {
            next.reason = "the reply may be a record, which a further page will tell";
        }
        next
    }

    fn is_itemless(&self) -> bool {
        !self.shows_a_list() && self.reads >= MAX_ITEMLESS
    }

    /// Whether any reply has had the items' field, or paging headers.
    fn shows_a_list(&self) -> bool {
        self.has_items || self.first.is_paged_by_headers()
    }

    pub fn parser(&self) -> PageParser {
        PageParser {
            config: self.config.clone(),
            first: self.first.clone(),
        }
    }

    /// Takes in the reply to the first of [`Walk::wanted`].
    pub fn accept(&mut self, parsed: ParsedReply) -> Result<(), WalkFailure> {
        let Some(target) = self.wanted(0).pop() else {
            return Ok(());
        };
        self.is_asking_again = is_refusal(parsed.reply.status) && self.simplify_wanted_link();
        if self.is_asking_again {
            return Ok(());
        }
        let page = self.page_in(parsed).map_err(WalkFailure::Page)?;
        let next = self.address.next_of(&page, &target);
        let next = next.map_err(WalkFailure::Page)?;
        self.reads += 1;
        self.has_items |= page.items_at.is_some();
        let accepted = match &mut self.pager {
            Pager::Cursor(pager) => pager.accept(page.into(), next, &mut self.collected),
            Pager::Position(_) => self.accept_by_position(page, next, &target),
        };
        accepted.map_err(WalkFailure::Walk)
    }

    /// `page` was read at `target`, and leads to `next`.
    fn accept_by_position(
        &mut self,
        mut page: Page,
        mut next: Option<Next>,
        target: &str,
    ) -> Result<(), String> {
        let may_be_record = self.may_be_record();
        let Pager::Position(pager) = &mut self.pager else {
            return Ok(());
        };
        let Some(window) = pager.next_window() else {
            return Ok(());
        };
        let echoes_another = match (page.position, self.positions.number(window)) {
            (Some(echo), Some(asked)) => echo != asked,
            _ => false,
        };
        let may_be_any_page = pager.expects_no_page() || may_be_record;
        if echoes_another && !page.items.is_empty() && !may_be_any_page {
            return Err("is not the one asked for, so the vendor ignores paging here".into());
        }
        // An empty page that links to itself leads nowhere.
        let is_this_page = |next: &Next| self.address.follow(next) == target;
        if page.items.is_empty() && next.as_ref().is_some_and(is_this_page) {
            page = Page {
                total: page.total,
                ..Page::default()
            };
            next = None;
        }
        if let Some(next) = next {
            self.positions.note_link(window, next)?;
        }
        pager.accept(window, page.into(), &mut self.collected)
    }

    /// After a refusal. Returns whether the wanted page has a link that can be followed with fewer additions.
    fn simplify_wanted_link(&mut self) -> bool {
        let link = match &self.pager {
            Pager::Cursor(pager) => pager.wanted(),
            Pager::Position(pager) => {
                let window = pager.next_window();
                window.and_then(|window| self.positions.link(window))
            }
        };
        match link {
            Some(link) => self.address.simplify(link),
            None => false,
        }
    }

    /// The page that a reply holds or stands for. The error completes "the next page …".
    fn page_in(&self, parsed: ParsedReply) -> Result<Page, String> {
        let status = parsed.reply.status;
        match parsed.page {
            Some(Ok(page)) => Ok(page),
            Some(Err(cause)) if self.shows_a_list() => Err(cause),
            // A record's link may lead to anything.
            Some(Err(_)) => Ok(Page::default()),
            None if self.means_no_page(status) => Ok(Page::missing(status)),
            None => Err(format!("got {status} from the vendor")),
        }
    }

    /// Whether `status` says that the wanted page does not exist, and not that something went wrong.
    fn means_no_page(&self, status: u16) -> bool {
        match &self.pager {
            Pager::Cursor(_) => self.may_be_record() && (is_refusal(status) || status == 404),
            Pager::Position(pager) if is_refusal(status) => {
                pager.expects_no_page() || self.may_be_record()
            }
            Pager::Position(_) => matches!(status, 404 | 416),
        }
    }

    /// Whether all that speaks for a list so far is fields that a record could have too.
    pub fn may_be_record(&self) -> bool {
        if !self.has_items {
            return true;
        }
        let first = &self.first;
        let is_bare_array = first.items_at.as_deref() == Some("");
        let shows_paging =
            first.is_paged_by_headers() || first.says_more() || first.position.is_some();
        let has_gained_items = self.collected.count() != first.len();
        !(is_bare_array || shows_paging || has_gained_items)
    }

    /// `None` while there is more to read.
    pub fn conclusion(&self) -> Option<Conclusion> {
        if self.is_itemless() {
            return Some(Conclusion::Record);
        }
        let mut evidence = self.pager.evidence()?;
        if self.may_be_record() && (self.first.has_own_id || !self.has_items) {
            return Some(Conclusion::Record);
        }
        if self.starts_in_the_middle() {
            evidence.doubt = Some(Doubt::StartsInTheMiddle);
        }
        if evidence.end == End::Unpaged && self.is_one_untested_full_page() {
            evidence.doubt = Some(Doubt::IgnoresPaging);
        }
        let verdict = verdict::judge(&self.config, evidence, self.collected.count());
        Some(Conclusion::List(verdict))
    }

    /// Whether a parameter that the config does not know as paging has led into the middle of the list.
    fn starts_in_the_middle(&self) -> bool {
        let has_query = self.address.base().contains('?');
        has_query && link::all(&self.first.headers).any(|link| link.is("prev"))
    }

    /// With no way to vary the size, a full page that comes again may be the first of many.
    fn is_one_untested_full_page(&self) -> bool {
        let is_untested = self.reads == 2 && self.address.size_param().is_none();
        is_untested && self.config.page_size == Some(self.first.len())
    }

    /// The items that were taken since the last call.
    pub fn drain(&mut self) -> Vec<ItemBatch> {
        self.collected.drain()
    }

    /// A page that was read late and holds the whole list, and so is better than all that was collected.
    pub fn sole_page(&self) -> Option<&Arc<Page>> {
        match &self.pager {
            Pager::Position(pager) => pager.sole_page(),
            Pager::Cursor(_) => None,
        }
    }

    /// The list changed and cannot be repaired. Only a new walk could make it whole.
    pub fn needs_restart(&self) -> bool {
        match &self.pager {
            Pager::Position(pager) => pager.needs_restart(),
            Pager::Cursor(_) => false,
        }
    }

    /// Whether the next page is found by a cursor, which may have expired.
    pub fn follows_cursor(&self) -> bool {
        matches!(self.pager, Pager::Cursor(_))
    }

    pub fn first(&self) -> &Arc<Page> {
        &self.first
    }

    /// The page size that the first call asked for.
    pub fn first_size(&self) -> Option<u64> {
        self.address.first_size()
    }

    /// How many pages it has taken in.
    pub fn reads(&self) -> u64 {
        self.reads
    }

    /// How many items it has taken.
    pub fn count(&self) -> u64 {
        self.collected.count()
    }

    /// How many ids it remembers.
    pub fn ids(&self) -> usize {
        self.collected.ids()
    }

    pub fn total(&self) -> Option<u64> {
        self.pager.total()
    }

    /// The pages that the list is known to have. It is 0 for a walk that has ended, which no limit need stop.
    pub fn pages(&self) -> u64 {
        if self.conclusion().is_some() {
            0
        } else {
            self.pager.pages(&self.collected)
        }
    }

    /// The calls that the rest takes if the list keeps still.
    pub fn calls_left(&self) -> u64 {
        self.pager.calls_left(&self.collected)
    }
}
