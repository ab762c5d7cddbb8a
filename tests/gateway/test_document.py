"""The OpenAPI document is true, and enough to make a client from."""

import asyncio
import json
import subprocess
import sys

import pytest

from tests.gateway.site import STREET, site_on
from tests.support.npm import installed

pytestmark = pytest.mark.xdist_group("gateway")


async def run(*command, cwd):
    done = await asyncio.to_thread(subprocess.run, command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done.stdout


async def test_schemathesis_finds_no_failure_and_no_reply_outside_the_document(rig, tmp_path):
    async with site_on(rig, tmp_path, rate_factor=1000) as site:
        campaign, ann, key = await site.open(), site.invite(), site.key()
        (tmp_path / "schemathesis.toml").write_text(
            f"""
            [dictionaries.campaigns]
            values = ["{campaign}"]
            [dictionaries.cells]
            values = {json.dumps(STREET)}
            [parameters]
            "path.token" = "{ann.token}"
            "path.campaign" = {{ dictionary = "campaigns", probability = 0.8 }}
            "body.campaign" = {{ dictionary = "campaigns", probability = 0.8 }}
            "body.tasks[*]" = {{ dictionary = "cells", probability = 0.8 }}
            [[operations]]
            include-path = "/v1/deliveries"
            headers = {{ Authorization = "Bearer {key.token}" }}
            [[operations]]
            exclude-path = "/v1/deliveries"
            headers = {{ Authorization = "Bearer {ann.token}" }}
            """
        )
        checks = "not_a_server_error,status_code_conformance,content_type_conformance,"
        report = await run(
            *(sys.executable, "-m", "schemathesis.cli", "run", f"{site.url}openapi.json"),
            *("--checks", f"{checks}response_schema_conformance", "--phases", "coverage,fuzzing"),
            *("--max-examples", "15", "--seed", "1", "--generation-database", "none"),
            cwd=tmp_path,
        )
        assert "Tested: 14" in report
        assert (await ann.me())["notices"], "some of its requests were good enough to be taken"


async def test_a_generated_typescript_client_compiles_strictly_and_wins_a_bid(site, tmp_path):
    modules = installed("typescript@5.9.3", "openapi-typescript@7.10.1", "openapi-fetch@0.15.0")
    (tmp_path / "node_modules").symlink_to(modules)
    campaign, key = await site.open(), site.key()
    (tmp_path / "openapi.json").write_text(json.dumps(await key.get("openapi.json")))
    (tmp_path / "bid.mts").write_text(
        f"""
        import createClient from "openapi-fetch";
        import type {{ paths }} from "./api.js";

        const headers = {{ Authorization: "Bearer {key.token}" }};
        const client = createClient<paths>({{ baseUrl: "{site.url}", headers }});
        const open = await client.GET("/v1/campaigns");
        const tasks = open.data!.find((each) => each.campaign === "{campaign}")!.tasks.slice(0, 2);
        const body = {{ campaign: "{campaign}", user: "u1", offer: "trip-1", tasks }};
        const bid = await client.POST("/v1/bids", {{ body: {{ ...body, bid: "0.50" }} }});
        if (bid.data?.type !== "award") throw new Error(bid.error?.message);
        const paid = await client.POST("/v1/deliveries", {{ body }});
        const amounts: [string, string | null] = [bid.data.payment, paid.data!.payment];
        console.log(amounts.join(" "));
        """
    )

    await run(modules / ".bin/openapi-typescript", "openapi.json", "-o", "api.d.ts", cwd=tmp_path)
    strictly = "--strict", "--skipDefaultLibCheck", "--module", "nodenext", "--target", "es2022"
    await run(modules / ".bin/tsc", *strictly, "bid.mts", cwd=tmp_path)

    assert await run("node", "bid.mjs", cwd=tmp_path) == "2.00 2.00\n"
