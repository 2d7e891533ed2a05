import { expect } from 'chai';
import { viewAsOf, viewClusterLog } from '../../src/agent/offline/log-view.js';
import { checkLog } from '../../src/staging/inspect.js';
import { sleep } from '../../src/util/clock.js';
import { MiB } from '../../src/util/units.js';
import { payloadPosition } from '../../src/log/record.js';
import { Scene } from '../soak/scene.js';
import { ownedDisks, partsOf } from '../support/insides.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const replicated = (poolCount, play, seed = 1) => Scene.play({ seed, poolCount }, play);
const untilPools = (scene, ...pools) =>
  scene.until(
    `the log to be in ${pools}`,
    () => `${scene.insides.pools}` === `${pools}` && !scene.insides.hasLostReplica,
  );
const untilComplete = (scene) =>
  scene.until('two whole replicas', async () => (await scene.status()).degraded === null);

describe('a replicated log', () => {
  describe('with damage', () => {
    /** The first block of staged data in each replica. */
    async function firstBlocks(scene) {
      await scene.guest.model.change(scene.guest, 'write', 0, 4096);
      const [segment] = scene.insides.log.liveSegments;
      const position = payloadPosition((await segment.readRecords(0))[0]);
      scene.guest.durability.isLost = true;
      return ['ssd', 'ssd2'].map((pool) => scene.files(pool, /01\.seg$/)[0].bytes.subarray(position, position + 4096));
    }

    it('serves a block from the other replica, and repairs it', () =>
      replicated(2, async (scene) => {
        const [first, second] = await firstBlocks(scene);
        first[100] ^= 1;
        expect(await scene.guest.model.checkRead(scene.guest)).to.equal(true);
        expect(first).to.deep.equal(second);
        expect(partsOf(scene.owner.agent).counts).to.include({ repairs: 1, failovers: 0 });
      }));

    it('destages a block from the other replica', () =>
      replicated(2, async (scene) => {
        (await firstBlocks(scene))[0].fill(0);
        await scene.insides.staged.drain();
        scene.guest.model.checkComplete(scene.image);
      }));

    it('has a scrub repair the replica that reads do not use', () =>
      replicated(2, async (scene) => {
        const [first, second] = await firstBlocks(scene);
        second[0] ^= 1;
        expect(await scene.owned.control.scrub()).to.include({ problems: 0 });
        expect(second).to.deep.equal(first);
      }));

    it('fails a read of a block that is bad in both', () =>
      replicated(2, async (scene) => {
        for (const block of await firstBlocks(scene)) block[5] ^= 1;
        expect((await failureOf(scene.guest.read(0, 4096))).code).to.equal('EIO');
      }));
  });

  describe('whose pool fails', () => {
    for (const [how, fate] of Object.entries({ fails: { error: 'EIO' }, hangs: { delayMs: 60_000 } })) {
      it(`goes on in a third pool when one ${how}`, () =>
        forEachSeed(4, (seed) =>
          replicated(
            3,
            async (scene) => {
              const [lost, kept] = seed % 2 ? ['ssd', 'ssd2'] : ['ssd2', 'ssd'];
              await scene.work(40);
              const { nextSequence } = scene.insides.log;
              scene.trouble(/\.part$/, { delayMs: 300 });
              scene.trouble(new RegExp(`^/${lost}/`), fate);
              await scene.work(5, 'write');
              await untilPools(scene, kept, 'ssd3');
              const { degraded, mode } = await scene.status();
              expect(mode).to.equal('write-back');
              expect(degraded.failedPool).to.equal(lost);
              expect(degraded.failurePoint.sequence).to.equal(nextSequence - 1);
              expect(degraded.backfill.copiedBytes).to.be.below(degraded.backfill.totalBytes);
              await untilComplete(scene);
              scene.site.wipe(kept, { evenIfNeeded: true });
              await scene.crashOwner();
              await scene.expectWhole();
              expect(scene.guest.model.failures).to.deep.equal([]);
            },
            seed,
          ),
        ));
    }

    it('keeps a replica that fails fewer times than it may', () =>
      replicated(3, async (scene) => {
        let left = 2;
        await scene.work(5, 'write');
        scene.site.troubles.add((_, operation, path) =>
          operation === 'write' && /^\/ssd2.*seg$/.test(path) && left-- > 0 ? { error: 'EIO' } : undefined,
        );
        await scene.work(5, 'write');
        expect([left < 0, scene.record.shared.pools, scene.record.epoch]).to.deep.equal([true, ['ssd', 'ssd2'], 1]);
      }));

    it('gives up neither replica when its host reaches neither', () =>
      replicated(3, async (scene) => {
        await scene.work(5, 'write');
        const end = scene.trouble(/^\/ssd2?\/logs/, { error: 'EIO' });
        await Promise.all([scene.work(1, 'write'), sleep(scene.site.clock, 8000).then(end)]);
        await scene.expectWhole();
        expect(scene.record.shared).to.deep.include({ pools: ['ssd', 'ssd2'] });
      }));

    it('leaves a tombstone once the pool is back, and never writes to that replica again', () =>
      replicated(2, async (scene) => {
        await scene.work(20);
        const { logId } = scene.record.pools[1];
        const end = scene.trouble(/^\/ssd2/, { error: 'EIO' });
        await scene.work(5, 'write');
        expect(scene.record.shared.stale).to.have.length(1);
        end();
        await untilComplete(scene);
        const left = [...scene.site.volume.names.keys()].filter((path) => path.includes(`${logId}/`));
        expect(left).to.deep.equal([`/ssd2/logs/soak/${logId}/stale`]);
        expect(scene.record.pools[1].logId).not.to.equal(logId);
      }));

    it('stops using a replica in which it sees a tombstone', () =>
      replicated(3, async (scene) => {
        await scene.work(5, 'write');
        await scene.owner.files.writeText(`/ssd/logs/soak/${scene.record.pools[0].logId}/stale`, '');
        await untilPools(scene, 'ssd2', 'ssd3');
      }));

    it('writes through while there is no third pool, and back once there is one', () =>
      replicated(2, async (scene) => {
        await scene.work(40);
        const end = scene.trouble(/^\/ssd\//, { error: 'EIO' });
        await scene.work(5, 'write');
        await scene.until('the drain', async () => (await scene.status()).dirtyBytes === 0);
        expect(await scene.status()).to.nested.include({ mode: 'write-through', 'degraded.backfill': null });
        await scene.work(1, 'write');
        scene.guest.model.checkComplete(scene.image);
        end();
        await untilComplete(scene);
        await scene.work(1, 'write');
        expect(await scene.status())
          .to.include({ mode: 'write-back' })
          .and.not.include({ dirtyBytes: 0 });
      }));
  });

  describe('that is being backfilled', () => {
    /** With several segments to backfill, each of which takes a second. */
    async function beginBackfill(scene) {
      await scene.work(150, 'write');
      const end = scene.trouble(/\.part$/, { delayMs: 200 });
      scene.trouble(/^\/ssd\//, { error: 'EIO' });
      await scene.until('a first segment', () => scene.files('ssd3', /epoch-1-.*seg$/).length > 0);
      return end;
    }

    it('goes on under the next owner where it was', () =>
      replicated(3, async (scene) => {
        await beginBackfill(scene);
        const [done] = scene.files('ssd3', /epoch-1-.*seg$/);
        await scene.crashOwner();
        await scene.expectWhole();
        await untilComplete(scene);
        expect(scene.files('ssd3', /epoch-1-.*seg$/))
          .to.include(done)
          .and.have.length.above(2);
        expect(scene.files('ssd3', /part$/)).to.deep.equal([]);
      }));

    it('is refused when its only whole replica is lost', () =>
      replicated(3, async (scene) => {
        await beginBackfill(scene);
        scene.owner.kill();
        scene.site.wipe('ssd2', { evenIfNeeded: true });
        const { error } = await scene.until('a refusal', async () => (await scene.status()).error && scene.status());
        expect(error).to.include('no whole replica').and.include('pool ssd3: its backfill has not ended');
        expect(scene.owned).to.equal(undefined);
      }));

    it('is served from the new replica once all that it lacks is destaged', () =>
      replicated(3, async (scene) => {
        await beginBackfill(scene);
        scene.trouble(/^\/catalog/, { error: 'EIO' }, scene.owner);
        await scene.insides.staged.drain();
        await scene.guest.request('write');
        expect(scene.record.pools[1].fromEpoch).to.equal(2);
        scene.owner.kill();
        scene.site.wipe('ssd2', { evenIfNeeded: true });
        await scene.expectWhole();
      }));
  });

  describe('that is taken over', () => {
    for (const [longer, shorter] of [
      ['ssd', 'ssd2'],
      ['ssd2', 'ssd'],
    ]) {
      it(`keeps a last record that only ${longer} has, and gives it to the other`, () =>
        replicated(2, async (scene) => {
          const { guest, owner, site } = scene;
          await guest.model.change(guest, 'write', 16_384, 8192);
          const end = scene.trouble(new RegExp(`^/${shorter}/.*seg$`), { delayMs: 1000 }, owner);
          const writing = guest.model.change(guest, 'write', 0, 8192);
          await sleep(site.clock, 50);
          owner.kill();
          guest.reboot();
          await Promise.all([writing, end(), owner.start()]);
          await scene.expectWhole();
          expect(guest.model.known[0]).to.equal(guest.model.changes.length - 1);
          site.wipe(longer);
          await scene.crashOwner();
          await scene.expectWhole();
        }));

      it(`stops an old owner that reaches both pools when the new one reaches only ${shorter}`, () =>
        replicated(2, async (scene) => {
          const { guest, owner, site, owned } = scene;
          await scene.work(5, 'write');
          const next = site.hosts.find((host) => host !== owner);
          scene.trouble(new RegExp(`^/${longer}/`), { error: 'EIO' }, next);
          scene.trouble(/hosts\/soak/, { error: 'EIO' }, owner);
          for (const host of site.hosts) if (host !== owner && host !== next) host.kill();
          for (const cutOff of [site.network.withoutRedis, site.network.cutOff]) cutOff.add(owner);
          guest.reconnect(next);
          await scene.until('the takeover', () => ownedDisks(next.agent).length > 0);
          expect((await failureOf(owned.device.read(0, 512))).code).to.equal('EIO');
          await scene.expectWhole();
        }));
    }
  });

  it('gains and loses its second replica while the guest writes', () =>
    replicated(2, async (scene) => {
      const working = scene.work(60);
      for (const [copies, pools] of [
        [1, ['ssd']],
        [2, ['ssd', 'ssd2']],
      ]) {
        await scene.until('the old replica to go', () => !scene.record.shared.stale);
        await scene.ask({ command: 'set', disk: 'vm1', copies });
        expect(scene.record.shared).to.deep.include({ copies, pools });
      }
      await Promise.all([working, untilComplete(scene)]);
      scene.site.wipe('ssd', { evenIfNeeded: true });
      await scene.crashOwner();
      await scene.expectWhole();
    }));

  it('stays with its owner when the host that asks for it reaches only one replica', () =>
    replicated(3, async (scene) => {
      await scene.work(5, 'write');
      const other = scene.site.hosts.find((host) => host !== scene.owner);
      scene.trouble(/^\/ssd2/, { error: 'EIO' }, other);
      const error = await failureOf(scene.ask({ command: 'move', disk: 'vm1', host: other.id }));
      expect(error.message).to.include(`host ${other.id} cannot use pool ssd2`);
      expect(scene.record.epoch).to.equal(1);
    }));

  describe('read as of a time', () => {
    async function dump(scene, timeMs, pool) {
      const host = partsOf(scene.site.hosts.find((it) => it !== scene.owner && it.agent).agent);
      const { staged } = await viewAsOf(host.env, timeMs, () => viewClusterLog(host, 'vm1', pool));
      const records = [];
      for await (const { record } of checkLog(staged.env.files, staged.log, { whileWritten: true }))
        if (record.timeMs <= timeMs) records.push([record.sequence, record.timeMs, record.entries]);
      return records;
    }

    it('gives what was committed by then, the same later and from either replica', () =>
      forEachSeed(5, (seed) =>
        replicated(
          2,
          async (scene) => {
            const { clock, random } = scene.site;
            await scene.work(3, 'write');
            scene.site.troubles.add((_, __, path) => ({ delayMs: /seg$/.test(path) ? random.pick([0, 20, 400]) : 0 }));
            const working = scene.work(30, 'write');
            await sleep(clock, random.between(0, 3000));
            const timeMs = clock.wallMs();
            const first = await dump(scene, timeMs, random.pick([undefined, 'ssd', 'ssd2']));
            await working;
            await scene.crashOwner();
            await scene.expectWhole();
            await scene.work(3, 'write');
            for (const pool of [undefined, 'ssd', 'ssd2']) expect(await dump(scene, timeMs, pool)).to.deep.equal(first);
            expect(first.length).to.be.within(3, (await dump(scene, clock.wallMs())).length - 3);
          },
          seed,
        ),
      ));

    it('waits for a record that is in one replica only, and gives up clearly', () =>
      replicated(2, async (scene) => {
        await scene.guest.model.change(scene.guest, 'write', 0, 4096);
        scene.trouble(/^\/ssd2.*seg$/, { delayMs: 60_000 }, scene.owner);
        scene.trouble(/^\/catalog/, { delayMs: 60_000 }, scene.owner);
        void scene.guest.write(0, Buffer.alloc(MiB / 256));
        await sleep(scene.site.clock, 50);
        const error = await failureOf(dump(scene, scene.site.clock.wallMs(), 'ssd'));
        expect(error.message).to.include('is still not confirmed up to');
      }));
  });
});
