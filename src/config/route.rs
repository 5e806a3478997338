//! `[[routes]]`.

use super::reader::{Spot, Table, exact_text, located, parsed};
use crate::route::{HostPattern, PathPrefix, Routes};

pub(super) const MAX_ROUTES: usize = 10_000;

pub(super) struct Route {
    host: HostPattern,
    prefix: PathPrefix,
    pool: (String, Spot),
}

pub(super) fn read(table: &mut Table) -> Option<Route> {
    let host = table.get("host", parsed(str::parse), "A host, or one with \"*.\" before it.");
    let prefix = table.get("path_prefix", parsed(str::parse), "Whole leading path segments.");
    let pool = table.require("pool", located(exact_text()), "The name of the pool to serve from.");
    if host.is_none() && table.has("host") || prefix.is_none() && table.has("path_prefix") {
        return None;
    }
    Some(Route { host: host.unwrap_or_default(), prefix: prefix.unwrap_or_default(), pool: pool? })
}

pub(super) fn resolve(
    table: &Table,
    written: Option<Vec<(Route, Spot)>>,
    pools: &[&str],
) -> Routes {
    let mut routes = Routes::default();
    if !table.has("routes") {
        if pools.len() > 1 && !table.has_misspelled("routes") {
            let fix = "add a [[routes]] table for each, with its pool and a host or path_prefix";
            table.complain("pools", format!("there are several pools and no routes: {fix}"));
        }
        routes.insert(HostPattern::default(), PathPrefix::default(), 0);
    }
    for (Route { host, prefix, pool: (name, name_spot) }, spot) in written.unwrap_or_default() {
        let Some(pool) = pools.iter().position(|&pool| pool == name) else {
            let fix = match crate::suggest::closest(&name, pools.iter().copied()) {
                Some(close) => format!("did you mean {close:?}?"),
                None => format!("add [pools.{name}], or use one of {pools:?}"),
            };
            table.complain_at(&name_spot, format!("there is no pool named {name:?}: {fix}"));
            continue;
        };
        if !routes.insert(host, prefix, pool) {
            table.complain_at(&spot, "an earlier route has this host and path_prefix: remove one");
        }
    }
    routes
}
