//! What a lookup and a build cost: `cargo bench --bench ring`.

use std::hint::black_box;

use divan::Bencher;
use ringway::{Layout, Pool, Ring, RingBuilder};

const SIZES: [usize; 4] = [3, 10, 1000, 10_000];

fn main() {
    divan::main();
}

fn ingredients(layout: Layout, size: usize) -> RingBuilder {
    (0..size).fold(Ring::builder().layout(layout), |ring, i| ring.upstream(format!("web-{i}"), 1.0))
}

/// Times `look_up` on each of `inputs` in turn, once every one has been seen.
fn cycle<T>(bencher: Bencher, inputs: &[T], look_up: impl Fn(&T)) {
    inputs.iter().for_each(&look_up);
    let mut turns = inputs.iter().cycle();
    bencher.bench_local(|| turns.next().map(&look_up));
}

/// With hashing, over enough keys to touch the whole table.
#[divan::bench_group(sample_size = 10_000)]
mod owner {
    use super::*;

    fn owners(bencher: Bencher, layout: Layout, size: usize) {
        let ring = ingredients(layout, size).build().unwrap();
        let keys: Vec<_> = (0..200_000).map(|i| format!("user-{i}")).collect();
        cycle(bencher, &keys, |key| _ = black_box(ring.owner(key)));
    }

    #[divan::bench(args = SIZES)]
    fn even(bencher: Bencher, size: usize) {
        owners(bencher, Layout::Even, size);
    }

    #[divan::bench(args = SIZES)]
    fn points(bencher: Bencher, size: usize) {
        owners(bencher, Layout::Points, size);
    }
}

/// From a request to its upstream, on `even`.
#[divan::bench_group(sample_size = 10_000)]
mod pick {
    use super::*;

    fn picks(bencher: Bencher, size: usize, down: usize) {
        let ring = ingredients(Layout::Even, size).build().unwrap();
        let pool = Pool::new(ring, ["header:x-user-id".parse().unwrap()]);
        (0..down).for_each(|i| assert!(pool.set_up(&format!("web-{i}"), false)));
        let request = |i| http::Request::get("/").header("x-user-id", format!("user-{i}")).body(());
        let requests: Vec<_> = (0..4096).flat_map(request).collect();
        cycle(bencher, &requests, |request| _ = black_box(pool.pick(request)));
    }

    #[divan::bench(args = [10, 1000])]
    fn all_up(bencher: Bencher, size: usize) {
        picks(bencher, size, 0);
    }

    #[divan::bench(args = [10, 1000])]
    fn half_down(bencher: Bencher, size: usize) {
        picks(bencher, size, size / 2);
    }
}

#[divan::bench(args = SIZES, sample_count = 5)]
fn build(bencher: Bencher, size: usize) {
    let ingredients = ingredients(Layout::Even, size);
    bencher.bench(|| ingredients.build());
}
