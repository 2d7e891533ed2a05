import { basename } from 'node:path';
import { expect } from 'chai';
import { viewAsOf, viewClusterLog } from '../../src/agent/offline/log-view.js';
import { sleep } from '../../src/util/clock.js';
import { BLOCK_BYTES } from '../../src/io/files.js';
import { KiB } from '../../src/util/units.js';
import { payloadPosition } from '../../src/log/record.js';
import { Scene } from '../soak/scene.js';
import { partsOf, reachDisk } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const replicated = (play) => Scene.play({ poolCount: 2 }, play);

/** Gives a fate to those reads by a host's agent that touch a range of a file. Returns a function that ends that. */
function troubleReads({ process }, place, start, end, fate) {
  const { faults } = process;
  process.faults = (operation, path, range) =>
    place.test(path) && range?.position < end && range.position + range.length > start
      ? fate
      : faults(operation, path, range);
  return () => (process.faults = faults);
}

describe('a replicated log at awkward moments', () => {
  it('is read as of now when a new owner has drained it and written nothing', () =>
    replicated(async (scene) => {
      await scene.work(5, 'write');
      await scene.crashOwner();
      await scene.expectWhole();
      await scene.insides.staged.drain();
      await sleep(scene.site.clock, 3000);
      const host = partsOf(scene.owner.agent);
      await viewAsOf(host.env, host.env.clock.wallMs(), () => viewClusterLog(host, 'vm1'));
    }));

  it('writes no repair into a segment that was recycled after the read timed out', () =>
    replicated(async (scene) => {
      const { guest, owner, site } = scene;
      const disk = scene.insides.staged;
      await guest.model.change(guest, 'write', 0, 32 * KiB);
      const [segment] = disk.log.liveSegments;
      const start = payloadPosition((await segment.readRecords(0))[0]);
      disk.poolLimiter.timeoutMs = 3000;
      const slowly = { error: 'EIO', delayMs: 1500 };
      const end = troubleReads(owner, /^\/ssd\/.*01\.seg$/, start, start + 32 * KiB, slowly);
      await sleep(site.clock, 31_000);
      const { faults } = owner.process;
      await failureOf(disk.read(0, 32 * KiB));
      // Only that read meets the bad blocks.
      owner.process.faults = (operation, path, range) =>
        range?.position === start - BLOCK_BYTES ? undefined : faults(operation, path, range);
      for (let left = 4; left > 0; left--) {
        await scene.work(40, 'write');
        await disk.drain();
      }
      end();
      await scene.work(60, 'write');
      await sleep(site.clock, 30_000);
      expect(partsOf(owner.agent).counts.failovers).to.equal(0);
      const [first, second] = ['ssd', 'ssd2'].map((pool) => scene.files(pool, /seg$/));
      expect(first.map(({ bytes }, at) => bytes.equals(second[at].bytes))).not.to.include(false);
    }));

  it('drops a last record that only one replica began, and that cannot be read there', () =>
    replicated(async (scene) => {
      const { guest, owner, site } = scene;
      await scene.work(5, 'write');
      const start = scene.insides.log.open.position + BLOCK_BYTES;
      const end = scene.trouble(/^\/ssd2\/.*seg$/, { delayMs: 1000 }, owner);
      const writing = guest.model.change(guest, 'write', 0, 8192);
      await sleep(site.clock, 50);
      for (const host of site.hosts) host.kill();
      guest.reboot();
      const starting = owner.start();
      troubleReads(owner, /^\/ssd\/.*epoch-1-.*seg$/, start, start + BLOCK_BYTES, { error: 'EIO' });
      await Promise.all([writing, end(), starting]);
      await reachDisk(owner.agent, 'vm1');
      await scene.expectWhole();
    }));

  it('writes nothing over a block that it only failed to read, and gives that replica up in the end', () =>
    replicated(async (scene) => {
      const { guest, owner } = scene;
      await guest.model.change(guest, 'write', 0, 8192);
      const start = payloadPosition((await scene.insides.log.liveSegments[0].readRecords(0))[0]);
      troubleReads(owner, /^\/ssd\/.*01\.seg$/, start, start + BLOCK_BYTES, { error: 'EIO' });
      await scene.until(
        'the failover',
        async () => (await guest.model.checkRead(guest)) && scene.record.shared.failure,
      );
      expect(guest.model.failedReads).to.deep.equal([]);
      expect(partsOf(owner.agent).counts).to.include({ repairs: 0, failovers: 1 });
    }));

  it('does not use the memory of an abandoned write again', () =>
    replicated(async (scene) => {
      await scene.work(5, 'write');
      const { position: start, segment } = scene.insides.log.open;
      const [kept, hung] = ['ssd', 'ssd2'].map(
        (pool) => scene.files(pool, new RegExp(`${basename(segment.path)}$`))[0],
      );
      const recordIn = ({ bytes }) => Buffer.from(bytes.subarray(start, start + BLOCK_BYTES + 8192));
      // The simulated pool reads a write's buffer only when the write lands.
      scene.trouble(/^\/ssd2\/.*epoch-1-.*seg$/, { delayMs: 20_000 });
      await scene.guest.model.change(scene.guest, 'write', 0, 8192);
      const sent = recordIn(kept);
      for (let left = 5; left > 0; left--) await scene.guest.model.change(scene.guest, 'write', 0, 8192);
      expect(recordIn(hung).equals(sent), 'the write is still on its way').to.equal(false);
      await sleep(scene.site.clock, 20_000);
      expect(recordIn(hung).equals(sent)).to.equal(true);
    }));

  it('is named by the path of a replica that can be read', () =>
    replicated(async (scene) => {
      await scene.work(5, 'write');
      const reader = scene.site.hosts.find((host) => host !== scene.owner);
      scene.trouble(/^\/ssd\//, { error: 'EIO' }, reader);
      const { staged } = await viewClusterLog(partsOf(reader.agent), 'vm1');
      expect(staged.log.directory).to.match(/^\/ssd2\//);
    }));

  describe('whose owner has been replaced', () => {
    it('stops that owner once the fence file is gone from both NFS servers', () =>
      replicated(async (scene) => {
        const { owner, site } = scene;
        scene.trouble(/fence$/, { error: 'ESTALE' }, owner);
        await sleep(site.clock, 5000);
        expect(partsOf(owner.agent).counts.fencings).to.equal(1);
      }));

    it('stops that owner when one replica is fenced, while the other and the catalog hang', () =>
      replicated(async (scene) => {
        const { owner, site } = scene;
        scene.trouble(/^\/(ssd|catalog)\//, { delayMs: 60_000 }, owner);
        scene.files('ssd2', /fence$/)[0].bytes.fill(0);
        await sleep(site.clock, 5000);
        expect(partsOf(owner.agent).counts.fencings).to.equal(1);
      }));
  });
});
