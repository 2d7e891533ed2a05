import { expect } from 'chai';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Pacing } from '../../src/cluster/pacing.js';
import { closeEpoch, createEpoch } from '../../src/log/epoch.js';
import { START_OF_LOG } from '../../src/log/layout.js';
import { replicaIn } from '../../src/replica/log-replicas.js';
import { RateControl } from '../../src/scheduler/rate-control.js';
import { ignore } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';
import { admit, beginLog, blocksOf, HoldingHost } from '../support/peers.js';
import { eachInSandbox } from '../support/processes.js';

const CAPACITY = 16 * MiB;
const LIMITS = { maxRates: {}, capacities: {}, localCapacities: { nvme: CAPACITY } };
const use = (bytes) => ({ usedBytes: bytes, heldBytes: bytes, priority: 'normal' });

describe('the space of the replicas that a host holds', () => {
  let box, host, identity, pool;
  eachInSandbox((sandbox) => (box = sandbox));
  beforeEach(async () => {
    host = await HoldingHost.start(box);
    identity = await admit((pool = host.reach()));
  });

  /** Runs the holder's pacing once, and gives what it leaves to its read cache. */
  function pace() {
    let cacheBytes;
    const needs = {
      env: host.env,
      storage: { heldPools: new Map([['nvme', host.pool]]) },
      membership: { info: {}, messages: { on: ignore }, members: { countUp: () => 1 } },
      election: { coordinator: null },
      disks: { owned: () => [] },
      engine: { setCacheBudget: (_, bytes) => (cacheBytes = bytes) },
      placement: { streams: { usage: {} } },
    };
    new RateControl(needs, () => LIMITS).pace();
    return cacheBytes;
  }

  it("is shared among their owners, and taken from the host's read cache", async () => {
    const [first, second] = [await beginLog(pool, identity), await beginLog(pool, identity)];
    const report = (...sizes) =>
      Promise.all([first, second].map(({ replica }, at) => pool.check(replica, use(sizes[at]))));
    expect(await report(2 * MiB, 6 * MiB)).to.deep.equal([undefined, undefined]);
    expect(pace()).to.equal(8 * MiB);
    expect((await report(4 * MiB, 12 * MiB)).map((it) => it.keepBytes / MiB)).to.deep.equal([6, 10]);
    expect(pace()).to.equal(0);
    expect((await report(4 * MiB, 12 * MiB)).map((it) => it.mostBytes / MiB)).to.deep.equal([4, 12]);
    await pool.release(second.replica);
    expect(pace()).to.equal(12 * MiB);
  });

  it("limits a log to the least that its hosts grant, whatever its owner's pool has", async () => {
    const [own, other] = [await beginLog(pool, identity), await beginLog(pool, identity)];
    const peerPools = { network: { isGone: () => false }, get: () => pool };
    const replica = replicaIn({ storage: { machine: 'a' }, peerPools }, 'nvme@b', { ...identity, ...own.replica });
    const grantFrom = (grants) => {
      const pacing = new Pacing(LIMITS);
      pacing.measure([{ datastore: 'slow', pools: ['nvme@a', 'nvme@b'], grants, load: { usedBytes: MiB } }]);
      return pacing.divide({ grants: {} })[0].grant;
    };
    await pool.check(other.replica, use(15 * MiB));
    await replica.check(use(MiB));
    expect(grantFrom([])).to.equal(undefined);
    pace();
    await replica.check(use(MiB));
    // A host that has just started has no grant yet, and the last one stays.
    await host.restart();
    await replica.check(use(MiB));
    const plenty = { mostBytes: CAPACITY, keepBytes: CAPACITY };
    expect(grantFrom([plenty, replica.grant])).to.include({ mostBytes: MiB, keepBytes: MiB });
  });

  it('is measured after a restart, and when an owner falls silent', async () => {
    const { directory, files, path, replica, segment } = await beginLog(pool, identity);
    await segment.write(blocksOf(1), MiB - 4096);
    await files.open(path('00000002.seg'), 'create');
    writeFileSync(join(identity.path, 'logs/test/.notes'), '');
    await host.restart();
    const { space } = host.pool;
    const heldBytes = () => space.look().then(() => CAPACITY - pace());
    expect(await heldBytes()).to.equal(2 * MiB);
    await pool.check(replica, use(5 * MiB));
    expect(await heldBytes()).to.equal(5 * MiB);
    await host.pass(5000);
    expect(await heldBytes()).to.equal(2 * MiB);
    await files.remove(directory);
    expect(await heldBytes()).to.equal(0);
  });

  describe('that nobody will come back for', () => {
    const [diskId, logId] = ['d'.repeat(32), 'e'.repeat(32)];
    const drained = (epoch) => ({
      id: diskId,
      logId: '0'.repeat(32),
      epochs: [],
      pools: [{ logId }],
      drainedEnd: { epoch },
    });

    /** Whether a log with the epochs 3 and 4 is kept. */
    async function isKept(record, isReported = false) {
      const { directory } = host.pool.locate({ logId });
      const recovered = { segments: [], end: START_OF_LOG, checkpoint: START_OF_LOG, issued: START_OF_LOG };
      for (const number of existsSync(directory) ? [] : [3, 4])
        await closeEpoch(await createEpoch(host.env, { directory, diskId, epochs: [] }, number, MiB, recovered));
      if (isReported) await pool.check({ ...identity, logId }, use(MiB));
      await host.pool.space.look();
      await host.pool.removeLeftovers([record]);
      return existsSync(directory);
    }

    it('is freed once the disk has drained all their epochs', async () => {
      expect(await isKept(drained(4))).to.equal(false);
      expect(await isKept({ ...drained(5), epochs: [{ number: 6 }], pools: [{}] })).to.equal(false);
    });

    it('is kept under an outdated record, an unknown disk, a record that lists them or an owner', async () => {
      expect(await isKept(drained(3))).to.equal(true);
      expect(await isKept({ ...drained(4), id: 'f'.repeat(32) })).to.equal(true);
      expect(await isKept({ ...drained(4), epochs: [{ number: 4 }] })).to.equal(true);
      expect(await isKept({ ...drained(4), shared: { stale: [{ logId }] } })).to.equal(true);
      expect(await isKept(drained(4), true)).to.equal(true);
    });
  });
});
