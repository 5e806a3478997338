//! Placement is frozen: if one of these fails, users' sessions would move with an upgrade.
//!
//! The values come from a separate implementation of the specification in `docs/placement.md`.

use ringway::{Layout, Pool, Ring, RingBuilder};

fn small(layout: Layout) -> RingBuilder {
    let ring = Ring::builder().layout(layout);
    ring.upstream("a", 1.0).upstream("b", 2.5).upstream("c", 0.333_333).upstream("d", 1.0)
}

fn large(layout: Layout) -> Ring {
    let add = |ring: RingBuilder, i: u32| ring.upstream(format!("web-{i}"), (1 + i % 3).into());
    (0..200).fold(Ring::builder().layout(layout), add).build().unwrap()
}

fn keys(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|i| format!("user-{i}"))
}

fn preferences(ring: RingBuilder) -> String {
    let ring = ring.build().unwrap();
    keys(16).map(|key| ring.preference(key).concat()).collect::<Vec<_>>().join(" ")
}

fn digest_of_owners(ring: &Ring) -> u64 {
    let numbers = keys(300).map(|key| ring.owner(key).unwrap()["web-".len()..].parse::<u64>());
    numbers.fold(0, |digest, number| (digest * 31 + number.unwrap()) % 1_000_000_007)
}

#[test]
fn even_places_keys_as_it_always_has() {
    let plain = "badc badc bcda dbac bdac dbac dbac dabc dbac dbac abdc cbda dabc dbac dbca abdc";
    let seeded = "adbc dbca bdac bcad adcb dabc bdac bdac bcad dbac badc abdc badc bdca bdac abdc";
    assert_eq!(preferences(small(Layout::Even)), plain);
    assert_eq!(preferences(small(Layout::Even).seed("pepper")), seeded);
    assert_eq!(digest_of_owners(&large(Layout::Even)), 361456029);
}

#[test]
fn points_places_keys_as_it_always_has() {
    let plain = "bcda dbac bdac adcb dbac adbc badc bdac bdca bdac adbc abdc abdc abdc bcad bdac";
    let seeded = "bdac bdca bdac badc bacd bacd dbac badc bcad dbac dbac adbc bdac cbda abcd cdab";
    assert_eq!(preferences(small(Layout::Points)), plain);
    assert_eq!(preferences(small(Layout::Points).seed("pepper")), seeded);
    assert_eq!(digest_of_owners(&large(Layout::Points)), 297346594);

    let sparse = small(Layout::Points).vnodes(1).build().unwrap();
    let owners: String = keys(40).map(|key| sparse.owner(key).unwrap()).collect();
    assert_eq!(owners, "bbddbbdbdddbdbddabadbddbddbbbbbddbbaabdb");
}

#[test]
fn after_the_first_no_lookup_allocates_even_when_the_owner_is_down() {
    let request = |key| http::Request::get("/").header("x-user-id", key).body(()).unwrap();
    let requests: Vec<_> = keys(1000).map(request).collect();
    for layout in [Layout::Even, Layout::Points] {
        for ring in [small(layout).build().unwrap(), large(layout)] {
            let owner = ring.owner("user-0").unwrap().to_owned();
            let pool = Pool::new(ring, ["header:x-user-id".parse().unwrap()]);
            assert!(pool.set_up(&owner, false));
            let counts = allocation_counter::measure(|| {
                let picks = requests.iter().map(|request| pool.pick(request));
                picks.for_each(|pick| assert!(pick.upstream().is_some_and(|name| name != owner)));
            });
            assert_eq!(counts.count_total, 0);
        }
    }
}
