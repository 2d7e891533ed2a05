import { expect } from 'chai';
import { viewAsOf, viewClusterLog } from '../../src/agent/offline/log-view.js';
import { sleep } from '../../src/util/clock.js';
import { BLOCK_BYTES } from '../../src/io/files.js';
import { KiB } from '../../src/util/units.js';
import { payloadPosition } from '../../src/log/record.js';
import { Scene } from '../soak/scene.js';
import { failureOf } from '../support/seeds.js';

const mirrored = (play) => Scene.play({ poolCount: 2 }, play);

/** Gives a fate to the reads of a host's agent that touch a range of a file. */
function troubleReads({ process }, place, start, end, fate) {
  const { faults } = process;
  process.faults = (operation, path, range) =>
    place.test(path) && range?.position < end && range.position + range.length > start
      ? fate
      : faults(operation, path, range);
  return () => (process.faults = faults);
}

describe('a mirrored log at awkward moments', () => {
  it('is read as of now when a new owner has drained it and written nothing', () =>
    mirrored(async (scene) => {
      await scene.work(5, 'write');
      await scene.crashOwner();
      await scene.expectWhole();
      await scene.owned.disk.drain();
      await sleep(scene.site.clock, 3000);
      const { host } = scene.owner.agent;
      await viewAsOf(host.env, host.env.clock.wallMs(), () => viewClusterLog(host, 'vm1'));
    }));

  it('writes no repair into a segment that was recycled after the read timed out', () =>
    mirrored(async (scene) => {
      const { guest, owner, site, owned } = scene;
      const { disk } = owned;
      await guest.model.change(guest, 'write', 0, 32 * KiB);
      const [segment] = disk.log.liveSegments;
      const start = payloadPosition((await segment.readRecords(0))[0]);
      disk.poolGate.timeoutMs = 3000;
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
      expect(owner.agent.host.counts.failovers).to.equal(0);
      const [first, second] = ['ssd', 'ssd2'].map((pool) => scene.files(pool, /seg$/));
      expect(first.map(({ bytes }, at) => bytes.equals(second[at].bytes))).not.to.include(false);
    }));

  it('drops a last record that only one copy began, and that cannot be read there', () =>
    mirrored(async (scene) => {
      const { guest, owner, site } = scene;
      await scene.work(5, 'write');
      const start = scene.owned.disk.log.open.position + BLOCK_BYTES;
      const end = scene.trouble(/^\/ssd2\/.*seg$/, { delayMs: 1000 }, owner);
      const writing = guest.model.change(guest, 'write', 0, 8192);
      await sleep(site.clock, 50);
      for (const host of site.hosts) host.kill();
      guest.reboot();
      const starting = owner.start();
      troubleReads(owner, /^\/ssd\/.*epoch-1-.*seg$/, start, start + BLOCK_BYTES, { error: 'EIO' });
      await Promise.all([writing, end(), starting]);
      await owner.agent.disk('vm1').reach();
      await scene.expectWhole();
    }));

  it('writes nothing over a block that it only failed to read, and gives that copy up in the end', () =>
    mirrored(async (scene) => {
      const { guest, owner, owned } = scene;
      await guest.model.change(guest, 'write', 0, 8192);
      const start = payloadPosition((await owned.disk.log.liveSegments[0].readRecords(0))[0]);
      troubleReads(owner, /^\/ssd\/.*01\.seg$/, start, start + BLOCK_BYTES, { error: 'EIO' });
      await scene.until(
        'the failover',
        async () => (await guest.model.checkRead(guest)) && scene.record.shared.failure,
      );
      expect(guest.model.failedReads).to.deep.equal([]);
      expect(owner.agent.host.counts).to.include({ repairs: 0, failovers: 1 });
    }));

  it('does not use the memory of an abandoned write again', () =>
    mirrored(async (scene) => {
      await scene.work(5, 'write');
      const hung = await scene.owned.disk.log.open.segment.file.copies[1].opening;
      let sent;
      hung.write = (buffer) => new Promise(() => (sent = buffer));
      await scene.guest.model.change(scene.guest, 'write', 0, 8192);
      const before = Buffer.from(sent);
      for (let left = 5; left > 0; left--) await scene.guest.model.change(scene.guest, 'write', 0, 8192);
      expect(sent.equals(before)).to.equal(true);
    }));

  it('is named by the path of a copy that can be read', () =>
    mirrored(async (scene) => {
      await scene.work(5, 'write');
      const reader = scene.site.hosts.find((host) => host !== scene.owner);
      scene.trouble(/^\/ssd\//, { error: 'EIO' }, reader);
      const { staged } = await viewClusterLog(reader.agent.host, 'vm1');
      expect(staged.log.directory).to.match(/^\/ssd2\//);
    }));

  describe('whose owner has been replaced', () => {
    it('stops that owner once the fence file is gone from both NFS servers', () =>
      mirrored(async (scene) => {
        const { owner, site, owned } = scene;
        const stale = Object.assign(new Error('stale file handle'), { errno: -116 });
        for (const copy of owned.disk.log.lease.file.copies) (await copy.opening).read = () => Promise.reject(stale);
        await sleep(site.clock, 5000);
        expect(owner.agent.host.counts.fencings).to.equal(1);
      }));

    it('stops that owner when one copy is fenced, while the other and the catalog hang', () =>
      mirrored(async (scene) => {
        const { owner, site } = scene;
        scene.trouble(/^\/(ssd|catalog)\//, { delayMs: 60_000 }, owner);
        scene.files('ssd2', /fence$/)[0].bytes.fill(0);
        await sleep(site.clock, 5000);
        expect(owner.agent.host.counts.fencings).to.equal(1);
      }));
  });
});
