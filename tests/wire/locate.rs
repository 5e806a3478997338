//! `ringway locate` names the server that gets the request.

use crate::support::*;

#[tokio::test]
async fn an_encoded_url_is_located_where_it_goes_and_gets_a_hint_otherwise() {
    let backends = Backend::several(["a", "b", "c"]);
    let balancer = Balancer::start(&pool(&backends, "").replace("header:X-User-Id", "uri")).await;
    let (mut client, mut urls, mut served) =
        (balancer.client().await, String::new(), String::new());
    for url in (0..20).map(|i| format!("/img/a%20b{i}.jpg?q=x+y")) {
        served += &format!("{url}\t{}\n", client.get(&url, &[]).await.upstream());
        urls += &format!("{url}\n");
    }
    let admin = balancer.admin.to_string();
    for command in [&["locate"][..], &["locate", "--live", "--admin", &admin]] {
        let plain = balancer.sandbox.run_with_input(command, &urls).await;
        assert!(plain.stdout != served && plain.stderr.matches("add --encoded").count() == 1);
        let command = [command, &["--encoded"]].concat();
        let encoded = balancer.sandbox.run_with_input(&command, &urls).await;
        assert_eq!((&encoded.stdout, &*encoded.stderr), (&served, ""));
    }
}

#[tokio::test]
async fn only_a_live_answer_knows_of_a_drain() {
    let backends = Backend::several(["a", "b"]);
    let balancer = Balancer::start(&pool(&backends, "")).await;
    let key = key_preferring(&ring(&["a", "b"]), &["a"]);
    balancer.command(&["drain", "a"]).await;
    assert_eq!(balancer.sandbox.run(&["locate", &key]).await.stdout, format!("{key}\ta\n"));
    assert_eq!(balancer.command(&["locate", "--live", &key]).await.stdout, format!("{key}\tb\n"));
}
