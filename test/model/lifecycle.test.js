import { expect } from 'chai';
import { sleep } from '../../dist/io/clock.js';
import { MiB } from '../../dist/io/units.js';
import { Scene } from '../soak/scene.js';
import { failureOf } from '../support/seeds.js';

const HOUR_MS = 3_600_000;
const namesUnder = ({ site }, prefix) => [...site.volume.names.keys()].filter((path) => path.startsWith(prefix));

describe('an owner that was replaced and has yet to notice', () => {
  /** The old owner is left without Redis. */
  async function replaceOwner(scene) {
    const { owner, site } = scene;
    const tenureOf = (host) => host.agent.disks.get('vm1')?.tenure;
    const endSilence = scene.trouble(/hosts\/soak/, { error: 'EIO' }, owner);
    scene.trouble(/fence$/, { error: 'EIO' }, owner);
    site.network.withoutRedis.add(owner);
    const next = await scene.until('a takeover', () => site.hosts.find((it) => it !== owner && tenureOf(it)));
    endSilence();
    await sleep(site.clock, 1000);
    expect(tenureOf(owner)).not.to.equal(undefined);
    return { owner, next, successor: tenureOf(next) };
  }

  it('passes a setting on to its successor', () =>
    Scene.play({}, async (scene) => {
      const { owner, successor } = await replaceOwner(scene);
      scene.site.network.withoutRedis.delete(owner);
      await scene.ask({ command: 'set', disk: 'vm1', priority: 'high' }, owner);
      expect(successor.priority).to.equal('high');
    }));

  it('stores no setting that it cannot pass on', () =>
    Scene.play({}, async (scene) => {
      const { owner } = await replaceOwner(scene);
      const before = scene.record.shared.priority;
      const priority = before === 'high' ? 'low' : 'high';
      expect((await failureOf(scene.ask({ command: 'set', disk: 'vm1', priority }, owner))).message).to.include(
        'Redis',
      );
      expect(scene.record.shared.priority).to.equal(before);
    }));

  it('does not call a switch to write-through complete while a later owner has left writes staged', () =>
    Scene.play({}, async (scene) => {
      await scene.ask({ command: 'set', disk: 'vm1', mode: 'write-back' });
      const { owner, next } = await replaceOwner(scene);
      scene.guest.reconnect(next);
      await scene.work(1, 'write');
      await next.agent.disk('vm1').release(null);
      const asking = scene.ask({ command: 'set', disk: 'vm1', mode: 'write-through' }, owner);
      expect((await failureOf(asking)).message).to.include('has changed hands');
      expect(scene.record.shared.isSwitching).to.equal(true);
    }));

  it('begins no move of the log', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      const { owner } = await replaceOwner(scene);
      const asking = scene.ask({ command: 'moveLog', disk: 'vm1', pools: ['ssd2', 'ssd3'] }, owner);
      expect((await failureOf(asking)).message).to.include('has gone to host');
      expect(scene.record.shared.wantedPools).to.equal(undefined);
    }));
});

describe('a setting whose answer from the catalog is late', () => {
  it('does not undo a newer one on the running disk', () =>
    Scene.play({}, async (scene) => {
      const set = (fields) => scene.ask({ command: 'set', disk: 'vm1', ...fields });
      await set({ mode: 'write-back', priority: 'normal' });
      const { catalog } = scene.owner.agent.host.storage;
      const update = catalog.update.bind(catalog);
      catalog.update = async (...given) => {
        const entry = await update(...given);
        catalog.update = update;
        return sleep(scene.site.clock, 3000).then(() => entry);
      };
      const late = set({ priority: 'high' });
      await scene.until('the first to be stored', () => catalog.update === update);
      await Promise.all([set({ mode: 'write-through' }), late]);
      await scene.work(1, 'write');
      expect(scene.tenure.shared).to.include({ mode: 'write-through', priority: 'high' });
      expect(scene.tenure.disk.load().dirtyBytes).to.equal(0);
    }));
});

describe("an earlier run's logs in a local pool", () => {
  /** Leaves the disk to a host that is down, in a local pool that has a log of that host's. */
  async function leaveInLocalPool(scene) {
    const { owner: host, site } = scene;
    const logs = `/own/local/soak/${host.id}/logs/soak`;
    const { storage } = host.agent.host;
    site.config.pools.own = { path: '/own', capacity: 8 * MiB, speed: MiB, isLocal: true };
    await host.agent.disk('vm1').release(null);
    await storage.changeShared(await storage.readDisk('vm1'), () => ({ pools: ['own'] }));
    for (const it of site.hosts) it.kill();
    const steps = `${logs}/old`.split('/');
    for (let at = 2; at <= steps.length; at++) site.volume.names.set(steps.slice(0, at).join('/'), 'directory');
    return { host, logs };
  }

  it('do not keep an agent from starting while that pool hangs', () =>
    Scene.play({}, async (scene) => {
      const { host } = await leaveInLocalPool(scene);
      scene.trouble(/^\/own/, { delayMs: HOUR_MS });
      void host.start();
      await scene.until('the agent to take commands', () => host.handlers);
      expect(await scene.ask({ command: 'identify' }, host)).to.equal('soak');
    }));

  it('are removed before a new one is begun there', () =>
    Scene.play({}, async (scene) => {
      const { host, logs } = await leaveInLocalPool(scene);
      scene.site.troubles.add((_, operation, path) =>
        operation === 'remove' && path === logs ? { delayMs: 5000 } : undefined,
      );
      await host.start();
      await host.agent.disk('vm1').reach();
      await sleep(scene.site.clock, 10_000);
      expect(namesUnder(scene, `${logs}/old`)).to.deep.equal([]);
      expect(namesUnder(scene, `${logs}/${scene.record.logId}/`)).not.to.deep.equal([]);
    }));
});

describe("a removed disk's copy in a pool that was away", () => {
  it('is freed once that pool is back', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      await scene.work(20, 'write');
      const copy = `/ssd2/logs/soak/${scene.record.pools[1].logId}/`;
      const heal = scene.trouble(/^\/ssd2/, { error: 'EIO' });
      await scene.work(1, 'write');
      await scene.until('the copy to be given up', () => scene.record.shared.stale && !scene.tenure?.hasLostCopy);
      scene.guest.disconnect();
      await scene.ask({ command: 'remove', disk: 'vm1', deleteImage: false });
      expect(namesUnder(scene, copy).join()).to.match(/\.seg/);
      heal();
      await scene.until('its space to be freed', () => namesUnder(scene, copy).join() === `${copy}stale`);
    }));
});
