//! Every open connection, and whose it is.
//!
//! One that has shown no key is anonymous. When there are too many of those, a new one pushes an old
//! one out, so that holding connections open keeps nobody from showing a key.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use pinfold_engine::{KeyInfo, Keys};
use pinfold_model::Result;
use tokio::sync::watch;

use crate::lock;
use crate::quota::{Slot, Use, too_many};
use crate::service::Service;

#[derive(Default)]
pub(crate) struct Links(Mutex<Table>);

#[derive(Default)]
struct Table {
    opened: u64,
    /// By number, and so oldest first.
    anonymous: BTreeMap<u64, Link>,
    claimed: HashMap<u64, (Link, KeyInfo, Slot)>,
}

#[derive(Clone)]
pub(crate) struct Link(Arc<Inner>);

struct Inner {
    number: u64,
    peer: SocketAddr,
    cut: watch::Sender<bool>,
}

impl Links {
    pub(super) fn open(&self, peer: SocketAddr, most_anonymous: usize) -> Link {
        let mut table = lock(&self.0);
        table.opened += 1;
        let link =
            Link(Arc::new(Inner { number: table.opened, peer, cut: watch::Sender::new(false) }));
        table.add_anonymous(link.clone(), most_anonymous);
        link
    }

    /// Gives a closing connection's place back to its agent.
    pub(super) fn release(&self, link: &Link, most_anonymous: usize) {
        let mut table = lock(&self.0);
        if table.claimed.remove(&link.0.number).is_some() {
            table.add_anonymous(link.clone(), most_anonymous);
        }
    }

    pub(super) fn forget(&self, link: &Link) {
        let mut table = lock(&self.0);
        table.anonymous.remove(&link.0.number);
        table.claimed.remove(&link.0.number);
    }

    pub(crate) fn claimed(&self) -> usize {
        lock(&self.0).claimed.len()
    }

    pub(crate) fn cut_revoked(&self, keys: &Keys) {
        let in_use: HashMap<_, _> = lock(&self.0)
            .claimed
            .values()
            .map(|(_, key, _)| (key.id.clone(), key.clone()))
            .collect();
        for revoked in in_use.values().filter(|key| keys.is_revoked(key)) {
            let table = lock(&self.0);
            let theirs = table.claimed.values().filter(|(_, key, _)| key == revoked);
            theirs.for_each(|(link, ..)| link.cut());
        }
    }
}

impl Table {
    /// The one to go is the oldest from the address that has the most.
    fn add_anonymous(&mut self, link: Link, most: usize) {
        if self.anonymous.len() >= most {
            let mut counts = HashMap::<IpAddr, usize>::new();
            self.anonymous
                .values()
                .for_each(|link| *counts.entry(link.peer().ip()).or_default() += 1);
            let heaviest =
                self.anonymous.values().rev().max_by_key(|link| counts[&link.peer().ip()]);
            if let Some(link) = heaviest.cloned() {
                self.anonymous.remove(&link.0.number);
                link.cut();
            }
        }
        self.anonymous.insert(link.0.number, link);
    }
}

impl Link {
    pub(crate) fn peer(&self) -> SocketAddr {
        self.0.peer
    }

    /// Counts the connection as this key's, until it shows another, as a proxy's may.
    pub(crate) fn claim(&self, service: &'static Service, key: &KeyInfo) -> Result<()> {
        let (mut table, number) = (lock(&service.links.0), self.0.number);
        let most = service.settings.max_total_connections;
        if let Some((_, held, _)) = table.claimed.get_mut(&number) {
            if held.agent == key.agent {
                held.clone_from(key);
                return Ok(());
            }
        } else if table.claimed.len() >= most {
            return Err(too_many("the server", most, "connections", "max_total_connections"));
        }
        let slot = service.quotas.take(&key.agent.as_str().into(), Use::Connection)?;
        table.anonymous.remove(&number);
        table.claimed.insert(number, (self.clone(), key.clone(), slot));
        Ok(())
    }

    /// Whoever holds the connection, after an upgrade too, must drop it when this returns.
    pub(crate) async fn until_cut(&self) {
        let _ = self.0.cut.subscribe().wait_for(|cut| *cut).await;
    }

    fn cut(&self) {
        self.0.cut.send_replace(true);
    }
}
