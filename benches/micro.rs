//! The scheduler, the cache key and the list merge, each at the usual size and at ten times that.

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use sluicegate::internals;
use std::time::Duration;

fn all(criterion: &mut Criterion) {
    criterion.bench_function("cache key", |bencher| bencher.iter(internals::cache_key()));
    for calls in [1000, 10_000] {
        let work = internals::scheduler(calls);
        criterion.bench_function(&format!("scheduler/{calls}"), |bencher| bencher.iter(&work));
    }
    for items in [3000, 30_000] {
        criterion.bench_with_input(
            BenchmarkId::new("list merge", items),
            &internals::list_merge(items),
            |bencher, work| bencher.iter(work),
        );
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(20).warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(3));
    targets = all
}
criterion_main!(benches);
