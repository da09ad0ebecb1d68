//! One walk through a list: says which targets to read, and what their replies come to. No I/O.

use super::address::{Address, Next};
use super::collected::{Batch, Collected};
use super::pager::{Chain, Layout, Opening, Pager, Sizes, Unit, Windows};
use super::positions::{self, Positions};
use super::verdict::{self, Doubt, End, Verdict};
use crate::config::{Lists, Paging};
use crate::lists::parse::page::Page;
use crate::lists::parse::recognize::{self, Recognized};
use crate::lists::parse::reply::{PageParser, PageReply, ParsedReply};
use crate::message::path::glob;
use crate::message::{link, query};
use std::sync::Arc;

/// Replies without items that are followed before the first is taken for a record.
const MAX_ITEMLESS: u64 = 3;

pub struct Walk {
    config: Arc<Lists>,
    address: Address,
    first: Arc<Page>,
    pager: Pager,
    /// For a pager by position.
    positions: Positions,
    collected: Collected,
    /// Whether any page has had the items' field.
    has_items: bool,
    reads: u64,
}

pub enum Opened {
    List(Box<Walk>),
    /// The vendor refused what was added to the call. Ask again with this address.
    Again(Address),
    NoList(Address),
    /// The text completes "The first page …".
    Unusable(String),
}

/// A page that cannot be used. The text completes "the next page …".
#[derive(Debug)]
pub enum Failure {
    /// Reading it again may help.
    Page(String),
    /// What was read so far is at fault too.
    Walk(String),
}

pub enum Conclusion {
    List(Verdict),
    /// The first reply only looked like a page.
    Record,
}

fn is_refusal(status: u16) -> bool {
    matches!(status, 400 | 422)
}

impl Walk {
    /// `reply` is to `address.first()`.
    pub fn open(config: Arc<Lists>, mut address: Address, reply: &PageReply) -> Opened {
        if is_refusal(reply.status) && address.simplify_first() {
            return Opened::Again(address);
        }
        if reply.status != 200 {
            return Opened::NoList(address);
        }
        let first: Arc<Page> =
            match recognize::first_page(&config, &reply.headers, reply.body.as_ref()) {
                Recognized::List(page) => page.into(),
                Recognized::Other => return Opened::NoList(address),
                Recognized::Unusable(cause) => return Opened::Unusable(cause),
            };
        let next = match address.next_of(&first, &address.first()) {
            Ok(next) => next,
            Err(cause) => return Opened::Unusable(cause),
        };
        let mut collected = Collected::default();
        let (pager, positions) = match positions_of(&config, &address, &first, next.as_ref()) {
            Some(positions) => {
                let opening = opening(&config, &address, &first, &positions);
                (
                    Pager::Windows(Windows::start(first.clone(), &opening, &mut collected)),
                    positions,
                )
            }
            None => (
                Pager::Chain(Chain::start(first.clone(), next, &mut collected)),
                Positions::Links(Vec::new()),
            ),
        };
        let has_items = first.items_at.is_some();
        Opened::List(Box::new(Walk {
            config,
            address,
            first,
            pager,
            positions,
            collected,
            has_items,
            reads: 1,
        }))
    }

    /// The target to read next, then up to `ahead` that will follow if the list keeps still.
    pub fn wanted(&self, ahead: usize) -> Vec<String> {
        match &self.pager {
            _ if self.is_itemless() => Vec::new(),
            Pager::Chain(chain) => chain
                .wanted()
                .map(|next| self.address.follow(next))
                .into_iter()
                .collect(),
            Pager::Windows(windows) => {
                let is_one_by_one =
                    matches!(self.positions, Positions::Links(_)) || self.may_be_record();
                let ahead = if is_one_by_one { 0 } else { ahead };
                windows
                    .wanted(ahead)
                    .into_iter()
                    .map(|window| self.positions.target(&self.address, window))
                    .collect()
            }
        }
    }

    fn is_itemless(&self) -> bool {
        !self.has_items && self.reads >= MAX_ITEMLESS && !self.first.is_paged_by_headers()
    }

    pub fn parser(&self) -> PageParser {
        PageParser {
            config: self.config.clone(),
            first: self.first.clone(),
        }
    }

    /// Takes in the reply to the first of [`Walk::wanted`].
    pub fn accept(&mut self, parsed: ParsedReply) -> Result<(), Failure> {
        let Some(target) = self.wanted(0).pop() else {
            return Ok(());
        };
        if is_refusal(parsed.reply.status)
            && self
                .wanted_link()
                .is_some_and(|next| self.address.simplify(&next))
        {
            return Ok(());
        }
        let mut page = self.read(parsed).map_err(Failure::Page)?;
        let mut next = self
            .address
            .next_of(&page, &target)
            .map_err(Failure::Page)?;
        self.reads += 1;
        self.has_items |= page.items_at.is_some();
        let window = match &mut self.pager {
            Pager::Chain(chain) => {
                return chain
                    .accept(page.into(), next, &mut self.collected)
                    .map_err(Failure::Walk);
            }
            Pager::Windows(windows) => windows
                .wanted(0)
                .pop()
                .filter(|_| !windows.expects_no_page()),
        };
        let asked = window.and_then(|window| self.positions.number(window));
        let echoes_another = page
            .position
            .zip(asked)
            .is_some_and(|(echo, asked)| echo != asked);
        if echoes_another && !page.items.is_empty() && !self.may_be_record() {
            return Err(Failure::Walk(
                "is not the one asked for, so the vendor ignores paging here".into(),
            ));
        }
        // An empty page that links to itself leads nowhere.
        if page.items.is_empty()
            && next
                .as_ref()
                .is_some_and(|next| self.address.follow(next) == target)
        {
            page = Page {
                total: page.total,
                ..Page::default()
            };
            next = None;
        }
        self.accept_window(page, next).map_err(Failure::Walk)
    }

    fn accept_window(&mut self, page: Page, next: Option<Next>) -> Result<(), String> {
        let Pager::Windows(windows) = &mut self.pager else {
            return Ok(());
        };
        let Some(window) = windows.wanted(0).pop() else {
            return Ok(());
        };
        if let Some(next) = next {
            self.positions.note(window, next)?;
        }
        windows.accept(window, page.into(), &mut self.collected)
    }

    fn wanted_link(&self) -> Option<Next> {
        match &self.pager {
            Pager::Chain(chain) => chain.wanted().cloned(),
            Pager::Windows(windows) => self.positions.link(*windows.wanted(0).first()?).cloned(),
        }
    }

    fn read(&self, ParsedReply { reply, page }: ParsedReply) -> Result<Page, String> {
        if let Some(page) = page {
            return page.or_else(|cause| {
                if self.has_items || self.first.is_paged_by_headers() {
                    Err(cause)
                } else {
                    Ok(Page::default())
                }
            });
        }
        let means_no_page = match &self.pager {
            Pager::Chain(_) => self.may_be_record() && matches!(reply.status, 400 | 404 | 422),
            Pager::Windows(windows) if is_refusal(reply.status) => {
                windows.expects_no_page() || self.may_be_record()
            }
            Pager::Windows(_) => matches!(reply.status, 404 | 416),
        };
        if means_no_page {
            Ok(Page::missing(reply.status))
        } else {
            Err(format!("got {} from the vendor", reply.status))
        }
    }

    /// Whether all that speaks for a list so far is fields that a record could have too.
    pub fn may_be_record(&self) -> bool {
        let first = &self.first;
        let is_object = first.items_at.as_deref() != Some("");
        let only_looks_paged =
            !first.is_paged_by_headers() && !first.says_more() && first.position.is_none();
        !self.has_items || (is_object && only_looks_paged && self.collected.count() == first.len())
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
        // A parameter that the config does not know as paging has led into the middle of the list.
        if self.address.base().contains('?')
            && link::all(&self.first.headers).any(|link| link.is("prev"))
        {
            evidence.doubt = Some(Doubt::StartsInTheMiddle);
        }
        // With no way to vary the size, a full page that comes again may be one of many.
        let is_untested =
            evidence.end == End::Unpaged && self.reads == 2 && self.address.size_param().is_none();
        if is_untested && self.config.page_size == Some(self.first.len()) {
            evidence.doubt = Some(Doubt::IgnoresPaging);
        }
        Some(Conclusion::List(verdict::judge(
            &self.config,
            evidence,
            self.collected.count(),
        )))
    }

    /// The items that were taken since the last call.
    pub fn drain(&mut self) -> Vec<Batch> {
        self.collected.drain()
    }

    /// A page that was read late and holds the whole list, and so is better than all that was collected.
    pub fn sole_page(&self) -> Option<&Arc<Page>> {
        match &self.pager {
            Pager::Windows(windows) => windows.sole_page(),
            Pager::Chain(_) => None,
        }
    }

    pub fn needs_restart(&self) -> bool {
        matches!(&self.pager, Pager::Windows(windows) if windows.needs_restart())
    }

    /// Whether the next page is found by a cursor, which may have expired.
    pub fn follows_cursor(&self) -> bool {
        matches!(self.pager, Pager::Chain(_))
    }

    pub fn first(&self) -> &Arc<Page> {
        &self.first
    }

    /// The page size that the first call asked for.
    pub fn first_size(&self) -> Option<u64> {
        self.address.first_size()
    }

    pub fn reads(&self) -> u64 {
        self.reads
    }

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

    pub fn pages(&self) -> u64 {
        if self.conclusion().is_some() {
            0
        } else {
            self.pager.pages(&self.collected)
        }
    }

    pub fn calls_left(&self) -> u64 {
        self.pager.calls_left(&self.collected)
    }
}

/// `None` for a list that is followed by an opaque link or cursor.
fn positions_of(
    config: &Lists,
    address: &Address,
    first: &Page,
    next: Option<&Next>,
) -> Option<Positions> {
    if config.is_positional() {
        let unit = if config.paging == Paging::Page {
            Unit::Page
        } else {
            Unit::Item
        };
        let origin = first
            .position
            .filter(|echo| *echo <= 1)
            .unwrap_or(config.first_position());
        return Some(Positions::Parameter {
            template: None,
            name: config.position_param.clone()?,
            unit,
            origin,
        });
    }
    let next = next.filter(|_| config.cursor_item_field.is_none())?;
    let id_field = config.id_field.as_deref().unwrap_or("id");
    let found = positions::disguised(&address.first(), &address.follow(next), first, id_field)?;
    let layout = layout(address, first, found.unit);
    // Where pages can be made to overlap, that is cheaper than reading each of them twice.
    Some(
        if found.is_free
            && layout.can_overlap()
            && wants_overlap(config, address.base(), found.unit)
        {
            Positions::Parameter {
                template: Some(next.clone()),
                name: found.name,
                unit: found.unit,
                origin: found.origin,
            }
        } else {
            Positions::Links(vec![next.clone()])
        },
    )
}

/// A first page that is shorter than asked may have been clamped, so its length is the size from then on.
fn layout(address: &Address, first: &Page, unit: Unit) -> Layout {
    let sizes = if address.size_param().is_some() {
        Sizes::Untried
    } else {
        Sizes::Fixed
    };
    Layout {
        unit,
        sizes,
        size: first.len().max(1),
    }
}

/// False where the config says that the list `target` gains items only at its front.
pub fn wants_overlap(config: &Lists, target: &str, unit: Unit) -> bool {
    let is_named = |name: &str| config.overlap_params.iter().any(|param| glob(param, name));
    let is_reordered = query::pairs(target).any(|(name, _)| is_named(&name));
    config
        .overlap
        .unwrap_or(unit == Unit::Item || config.overlap_params.is_empty() || is_reordered)
}

fn opening(config: &Lists, address: &Address, first: &Page, positions: &Positions) -> Opening {
    let layout = match positions {
        Positions::Parameter { unit, .. } => layout(address, first, *unit),
        Positions::Links(_) => Layout {
            sizes: Sizes::Fixed,
            ..layout(address, first, Unit::Page)
        },
    };
    let exceeds_a_page =
        config.page_size.is_some_and(|size| first.len() > size) && address.first_size().is_some();
    // One name may be misspelt. When several are all missing, this path has no paging.
    let lacks_all_paging =
        first.matched.is_empty() && config.headers().chain(config.fields()).count() > 1;
    let has_no_total = first.total.is_none()
        && first
            .signs
            .total()
            .is_none_or(|(total, _)| total <= first.len());
    let known_size = first.size.into_iter().chain(config.page_size).min();
    Opening {
        layout,
        overlap: wants_overlap(config, address.base(), layout.unit),
        is_ordered: config.ordered,
        is_full: first.is_full(config),
        claims_full_page: first.claimed_len == config.page_size,
        is_short: known_size.is_some_and(|size| first.len() < size),
        is_unpaged: has_no_total
            && (exceeds_a_page || (lacks_all_paging && known_size != Some(first.len()))),
    }
}
