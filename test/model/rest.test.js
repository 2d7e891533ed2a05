import { expect } from 'chai';
import { Pacing } from '../../src/cluster/pacing.js';
import { RestingDisks } from '../../src/scheduler/resting-disks.js';
import { sleep } from '../../src/util/clock.js';
import { IoError } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { Scene } from '../soak/scene.js';
import { partsOf } from '../support/insides.js';

function whileResting(work) {
  return Scene.play({}, async (scene) => {
    await scene.guest.request('write');
    await scene.owned.control.drain();
    await scene.until('the disk to rest', () => scene.owned.control.isResting);
    await work(scene, scene.site.clock);
  });
}

describe('a resting disk', () => {
  it('keeps its lease with fewer reads of the fence file', () =>
    whileResting(async (scene, clock) => {
      let reads = 0;
      await sleep(clock, 1000);
      scene.site.troubles.add(
        (_, operation, target) => void (/fence$/.test(target) && operation === 'read' && reads++),
      );
      for (let left = 1000; left > 0; left--) {
        expect(scene.insides.log.lease.isHeld).to.equal(true);
        await sleep(clock, 25);
      }
      expect(reads).to.be.within(10, 11);
    }));

  it('wakes at a request, and stays awake while anything is staged', () =>
    whileResting(async (scene, clock) => {
      await scene.guest.request('write');
      await sleep(clock, 10_000);
      expect(scene.owned.control.status().dirtyBytes).to.be.above(0);
      expect(scene.owned.control.isResting).to.equal(false);
    }));

  it('wakes when its settings or its snapshots change', () =>
    whileResting(async (scene) => {
      const disk = scene.guest.name;
      for (const request of [
        { command: 'set', disk, priority: 'low' },
        { command: 'createSnapshot', disks: [disk], name: 'first' },
      ]) {
        await scene.until('the disk to rest', () => scene.owned.control.isResting);
        await scene.ask(request);
        expect(scene.owned.control.isResting, request.command).to.equal(false);
      }
    }));

  it('gets its second copy, even if it came to rest during a slow attempt that failed', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      await scene.ask({ command: 'set', disk: scene.guest.name, copies: 1 });
      await scene.until('the second copy to be removed', () => !scene.owned.control.replicas.report().stalePools[0]);
      // Only from its next opening on does the log count as one that is not replicated.
      await scene.crashOwner();
      await scene.expectWhole();
      const { control } = scene.owned;
      const { engine } = partsOf(scene.owner.agent);
      let hasRested = false;
      engine.checkCanOwn = async () => {
        delete engine.checkCanOwn;
        hasRested = await scene.until('the disk to rest', () => control.isResting);
        throw new IoError('EIO', 'the datastore does not answer');
      };
      await control.changeSettings({ copies: 2 });
      await scene.until('the second copy', () => scene.owned?.control.pools.length === 2);
      expect(hasRested).to.equal(true);
    }));

  it('gets the share that it would get awake, and leaves the others theirs', () => {
    const flow = (dirtyBytes, priority) => {
      const rates = { averageBytesPerSecond: 1000, neededBytesPerSecond: 0, oldestDirtyAgeMs: 0 };
      const load = { ...rates, dirtyBytes, usedBytes: dirtyBytes, dry: dirtyBytes === 0, urgent: false };
      return { datastore: 'slow', pools: ['ssd'], priority, load };
    };
    const plan = {
      datastores: { slow: { reason: 'average', targetBytesPerSecond: MiB, limitBytesPerSecond: 8 * MiB } },
      grants: { ssd: { mostBytes: 64 * MiB, keepBytes: 64 * MiB } },
    };
    const pace = (flows) => {
      const pacing = new Pacing({ maxRates: { slow: 8 * MiB }, capacities: { ssd: 64 * MiB }, planMs: 1000 });
      return { report: pacing.measure(flows), shares: pacing.divide(plan) };
    };
    const figures = ({ allowances, grant }) =>
      [allowances.get('slow').limitBytesPerSecond, grant.mostBytes, grant.aimBytes, grant.keepBytes].map(Math.round);
    const [busy, ...idle] = [flow(MiB), flow(0), flow(0), flow(0), flow(0, 'low'), flow(0, 'low')];
    const awake = pace([busy, ...idle]);

    const given = [];
    const resting = new RestingDisks(new VirtualClock());
    const disks = idle.map((it, at) => ({ flows: () => [it], allow: ([share]) => (given[at] = share) }));
    const { report, shares } = pace([busy, ...resting.flows(disks)]);
    resting.allow(shares.slice(1));
    expect(shares).to.have.length(3);
    expect(report).to.deep.equal(awake.report);
    expect([shares[0], ...given].map(figures)).to.deep.equal(awake.shares.map(figures));
  });
});
