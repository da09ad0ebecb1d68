//! Finds the kept list that answers a read: the very list that is asked for, or a wider one with `queries`.

use super::KeptList;
use crate::cache::{self, Outcome, Read, Share};
use crate::clock;
use crate::lists::queries::{CopyFacts, Query};
use crate::lists::render::lines::NDJSON;
use crate::lists::render::merge;
use crate::lists::slot::{Answer, ListRequest, Offer, Storing};
use crate::lists::version::{KeptFacts, Version};
use crate::lists::{Lists, key};
use crate::message::{UserToken, fields};
use crate::offload;
use crate::problem::Problem;
use http::{HeaderMap, header};
use std::sync::Arc;

impl Lists {
    /// The kept lists that may answer this caller, unless its token or its headers select another reply.
    pub(in crate::lists) fn kept_for<'a>(
        &'a self,
        caller: &str,
        headers: &HeaderMap,
        user: Option<&UserToken>,
        is_meant: impl Fn(&KeptList) -> bool,
    ) -> impl Iterator<Item = &'a Arc<KeptList>> {
        let lists = &self.main.as_deref().unwrap_or(self).kept.lists;
        let is_plain = user.is_none() && !lists.is_empty() && !self.cache.has_key_header(headers);
        // Replies depend on the roles of the key that they are read with.
        let is_shared = move |list: &KeptList| {
            self.main.is_none() || list.config.shared_with.iter().any(|name| name == caller)
        };
        (lists.iter()).filter(move |list| {
            is_plain && is_meant(list) && is_shared(list) && !self.selects_other(list, headers)
        })
    }

    /// Whether the list is known to vary by one of these headers.
    fn selects_other(&self, list: &KeptList, headers: &HeaderMap) -> bool {
        let takes_json = || {
            let kinds = ["*/*", "application/*", "application/json", NDJSON];
            fields::members(headers, header::ACCEPT)
                .any(|kind| kinds.iter().any(|json| kind.starts_with(json)))
        };
        let selects = |name: &str| {
            let name = name.to_ascii_lowercase();
            headers.contains_key(&name)
                && !self.cache.is_unseen(&name)
                && !(name == "accept" && takes_json())
        };
        list.slot.look(|machine| {
            let version = machine.version();
            version.is_some_and(|held| {
                fields::members(&held.entry.head.headers, header::VARY).any(selects)
            })
        })
    }

    /// `None` if no kept list answers `read`, which is for a whole list. `is_for_page` if only one page of that is wanted.
    pub(in crate::lists) async fn kept_offer(
        self: &Arc<Self>,
        read: &Arc<Read>,
        is_for_page: bool,
    ) -> Result<Option<Offer>, Problem> {
        let call = &read.call;
        let config = self.table(&read.rules);
        let target = key::canonical(config, &call.target);
        let is_meant = |list: &KeptList| list.canonical == target || list.config.queries;
        let mut lists: Vec<_> = self
            .kept_for(
                &read.context.caller,
                &call.headers,
                call.user.as_deref(),
                is_meant,
            )
            .collect();
        lists.sort_by_key(|list| list.canonical != target);
        for list in lists {
            let narrowing = |version: &Version| {
                let copy = CopyFacts {
                    is_synced: version.verified().is_some(),
                    read_at: version.as_of().on_wall_clock(),
                };
                Query::narrowing(config, &list.target, &call.target, copy)
            };
            let offer = if list.canonical == target {
                self.offer_of(list, read, is_for_page).await?
            } else if (list.slot.version()).is_some_and(|held| narrowing(&held).is_some())
                && let Some(mut offer) = self.offer_of(list, read, true).await?
                && let Some(query) = narrowing(&offer.version)
                && let Some(version) = self.selected(read, &offer.version, query).await?
            {
                offer.version = version.into_selection();
                Some(offer)
            } else {
                None
            };
            if let Some(offer) = offer {
                if offer.outcome != Outcome::Collapsed {
                    list.note_saved(if is_for_page {
                        1
                    } else {
                        offer.version.entry.facts.calls
                    });
                }
                return Ok(Some(offer));
            }
        }
        Ok(None)
    }

    /// The list's version, after a refresh if need be. `is_for_part` if the vendor could answer for fewer calls than a whole read.
    async fn offer_of(
        self: &Arc<Self>,
        list: &Arc<KeptList>,
        read: &Arc<Read>,
        is_for_part: bool,
    ) -> Result<Option<Offer>, Problem> {
        let keeper = self.main.as_ref().unwrap_or(self);
        let current = self.cache.writes.current().await;
        let offer = (list.slot.offer(&read.asked, clock::now())).filter(|offer| {
            self.cache
                .is_valid(offer.version.entry.facts.generation, read)
        });
        match (current, offer) {
            (Ok(_), Some(offer)) => Ok(Some(offer)),
            (Ok(_), None) if read.asked.only_if_cached => Err(cache::not_cached()),
            (Ok(_), None) if is_for_part && !keeper.kept.refreshes_by_changes(list).await => {
                Ok(None)
            }
            (Ok(generation), None) => {
                let request = ListRequest {
                    lists: keeper.clone(),
                    read: read.clone(),
                    is_stream: false,
                    storing: Storing::Kept(list.clone()),
                };
                match list.slot.wait(request, generation).await {
                    Answer::Kept(offer) => Ok(Some(offer)),
                    // This caller's own account may well have room.
                    Answer::Shared(Share::Failure(problem)) if self.main.is_none() => Err(problem),
                    _ => Ok(None),
                }
            }
            (Err(outage), _) if outage.may_bypass_cache => Ok(None),
            (Err(outage), Some(offer)) if outage.may_serve_stale => Ok(Some(Offer {
                outcome: Outcome::StaleIfError,
                ..offer
            })),
            (Err(outage), _) => Err(outage.error.into()),
        }
    }

    /// The items of `wider` that `query` selects, as a version of their own. It is held for the next page's request.
    async fn selected(
        &self,
        read: &Arc<Read>,
        wider: &Version,
        query: Query,
    ) -> Result<Option<Version>, Problem> {
        let (Some(about), Some(index)) = (wider.about().cloned(), wider.index().await.cloned())
        else {
            return Ok(None);
        };
        let config = self.table(&read.rules).clone();
        let mut facts = wider.entry.facts.clone();
        let key = format!("{}\nselected:{}", read.key, about.tag);
        if let Some(held) = self.slots.held(&key)
            && let Some(own) = held.about()
        {
            facts.calls = held.entry.facts.calls;
            let about = KeptFacts {
                tag: own.tag.clone(),
                items: own.items,
                ..about
            };
            return Ok(Some(held.renewed(facts, about)));
        }
        let entry = wider.entry.clone();
        let selecting = offload::if_large(entry.body.len(), move || {
            let items: Vec<&[u8]> = index.items(&entry.body, 0..usize::MAX).collect();
            let Some(positions) = query.select(&items) else {
                return Ok(None);
            };
            let selected = positions
                .iter()
                .filter_map(|position| items.get(*position as usize).copied());
            let mut headers = entry.head.headers.clone();
            let body = merge::with_items(&config, &mut headers, &index, &about.items_at, selected)?;
            facts.calls = (positions.len() as u64)
                .div_ceil(config.page_size.unwrap_or(u64::MAX))
                .max(1);
            Ok::<_, Problem>(Some(Version::kept(headers, body, facts, about, None)))
        });
        let version = selecting.await??;
        version
            .iter()
            .for_each(|version| self.slots.hold(key.clone(), version));
        Ok(version)
    }
}
