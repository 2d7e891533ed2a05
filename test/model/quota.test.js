import { expect } from 'chai';
import { SparePools } from '../../src/replica/spares.js';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { throwIfFailed } from '../fakes/simulated-device.js';
import { Scene } from '../soak/scene.js';
import { drain } from '../soak/steps.js';
import { partsOf } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const disk = 'vm1';

/** The pool goes on showing free space. Gives the sizes that were asked to be reserved in it. */
function setQuota({ site }, pool, quotaBytes, canAllocate = true) {
  const reserved = [];
  const isCounted = (path) => path.startsWith(`/${pool}/`) && !path.startsWith(`/${pool}/hosts`);
  const charge = (path, endBytes) => {
    const others = [...site.volume.names].filter(([name]) => name !== path && isCounted(name));
    const usedBytes = others.reduce((sum, [, node]) => sum + (node.bytes?.length ?? 0), 0);
    if (usedBytes + endBytes > quotaBytes) throwIfFailed('EDQUOT');
  };
  for (const { agent } of site.hosts) {
    const { files } = partsOf(agent).storage.pool(pool).env;
    const open = files.open.bind(files);
    files.open = async (path, mode) => {
      const file = await open(path, mode);
      if (!isCounted(path)) return file;
      return {
        ...file,
        write: async (buffer, at) => (charge(path, at + buffer.length), file.write(buffer, at)),
        allocate: async (bytes) => canAllocate && (reserved.push(bytes), charge(path, bytes), file.allocate(bytes)),
      };
    };
  }
  return reserved;
}

async function expectServedWithout(scene, pool) {
  await sleep(scene.site.clock, 20_000);
  await scene.work(20, 'write');
  expect(scene.guest.model.failures).to.have.length(0);
  expect(scene.record.shared.pools).not.to.include(pool);
}

describe('a pool that shows room but has a quota', () => {
  for (const [when, strike] of Object.entries({
    'it is asked for': (scene) => failureOf(scene.ask({ command: 'moveLog', disk, pools: ['ssd', 'ssd3'] })),
    'another is lost': (scene) => scene.site.wipe('ssd2'),
  })) {
    for (const [left, ...quota] of [
      ['room for the registers but no segment', 80 * KiB],
      ['no room, and no way to reserve any', 0, false],
    ]) {
      it(`gets no log with ${left}, when ${when}`, () =>
        Scene.play({ poolCount: 3 }, async (scene) => {
          await scene.work(20, 'write');
          setQuota(scene, 'ssd3', ...quota);
          await strike(scene);
          await expectServedWithout(scene, 'ssd3');
        }));
    }
  }

  it('is passed over by a drained disk that had a copy there', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      await scene.work(20, 'write');
      await drain(scene);
      const { owner } = scene;
      setQuota(scene, 'ssd2', 0);
      await scene.ask({ command: 'move', disk, host: scene.site.hosts.find((it) => it !== owner).id });
      await expectServedWithout(scene, 'ssd2');
    }));

  it('keeps the copy of a drained disk if it is only slow to take the trial', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      const { owner, site } = scene;
      await drain(scene);
      scene.trouble(/forebay-probe/, { delayMs: 900 });
      await scene.ask({ command: 'move', disk, host: site.hosts.find((it) => it !== owner).id });
      expect(scene.record.shared.pools).to.have.members(['ssd', 'ssd2']);
    }));

  it('is tried anew while an earlier trial hangs for good', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      const tryPool = () => new SparePools(partsOf(scene.owner.agent)).newReplica('ssd3', 0);
      const mend = scene.trouble(/forebay-probe/, { delayMs: 1e9 });
      expect((await failureOf(tryPool())).message).to.include('did not answer');
      mend();
      await sleep(scene.site.clock, 10_000);
      expect(await tryPool()).to.include({ pool: 'ssd3' });
    }));

  it('is not filled by the trials of many disks at once', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      const reserved = setQuota(scene, 'ssd3', Infinity);
      await Promise.all(
        Array.from({ length: 50 }, () => new SparePools(partsOf(scene.owner.agent)).newReplica('ssd3', 0)),
      );
      expect(reserved).to.have.length.within(1, 10);
    }));
});
