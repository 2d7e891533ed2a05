/** Fails the storage calls of a command one by one, under a running guest, and checks what is left each time. */
import { isDeepStrictEqual } from 'node:util';
import { expect } from 'chai';
import { Catalog } from '../../src/catalog/catalog.js';
import { sleep } from '../../src/util/clock.js';
import { SimulatedProcess } from '../fakes/process.js';
import { throwIfFailed } from '../fakes/simulated-device.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { Scene } from '../soak/scene.js';

/** What agents do all the time, whether or not a command runs. */
const BACKGROUND = /\/(hosts|cache|fence)(\/|$)/;
const OUTAGE_MS = 2000;
const SETTLING_MS = 15_000;

/** The catalog's meaning and the datastores' files. Epochs, versions and positions change without any command. */
export async function describeSite({ site }) {
  const files = new SimulatedFiles(new SimulatedProcess(site.clock, site.random, () => undefined), site.volume);
  const catalog = new Catalog({ files }, '/catalog/soak');
  const disks = {};
  for (const name of await catalog.names()) {
    const { image, owner, shared, sizeBytes } = (await catalog.read(name))?.record ?? {};
    if (!shared || shared.removed) continue;
    const { allow, copies, history, labels, mode, order, placed, pools, priority, rewindMs, span, wantedPools } =
      shared;
    disks[name] = {
      ...{ image, sizeBytes, allow, copies, labels, mode, order, pools, priority, rewindMs, span, wantedPools },
      placedOn: placed && owner?.host,
      vm: shared.vm?.name,
      snapshots: history?.snapshots.filter((it) => !it.isDeleting && !it.splits).map((it) => it.name) ?? [],
      mirrors: history?.mirrors.map((it) => `${it.name} is ${it.state}`) ?? [],
      isRestoring: history?.restoring !== undefined,
    };
  }
  const images = [...site.images].map(([path, { medium }]) => `${path} has ${medium.bytes.length}`);
  const others = [...site.volume.names.keys()].filter((path) => /^\/(slow|spare|third)\//.test(path));
  // Difference files and the copies of records follow destaging and the catalog, in the background.
  return { disks, files: [...images, ...others].filter((it) => !/\.diff|forebay-records/.test(it)).sort() };
}

/** The site's images have one size for life. This lets them change it, in place of the checks that rely on that. */
export function allowResizing({ site }) {
  site.checks.afterStep = () => {};
  for (const { agent, process } of site.hosts) {
    const resize = (choose) => async (path, sizeBytes) => {
      const error = await process.reach('truncate', 'image');
      const { medium } = site.images.get(path);
      const bytes = choose(medium.bytes.length, sizeBytes);
      // The size may change although the sync after it fails.
      if (!error || site.random.chance(0.5)) medium.bytes = Buffer.concat([medium.bytes], bytes);
      throwIfFailed(error);
    };
    Object.assign(agent.parts.platform, { growImage: resize(Math.max), shrinkImage: resize(Math.min) });
  }
}

/**
 * @param command see `changing-commands.js`
 * @param isOutage the catalog or the datastores go on failing for a while, from that call on
 * @param stride 1 for every call
 */
export async function failEachCall(command, { isOutage = false, first = 1, stride = 1 } = {}) {
  let number = first;
  while (await failOneCall(command, number, isOutage)) number += stride;
  expect(number, 'a call was failed').to.be.above(first);
}

/** Gives false if the command makes fewer calls than that. */
export function failOneCall({ setting = {}, prepare, run, isDone, isDoneButForFiles }, number, isOutage) {
  return Scene.play(setting, async (scene) => {
    const { clock } = scene.site;
    await scene.work(3, 'write');
    await prepare?.(scene);
    const before = await describeSite(scene);
    const guest = keepBusy(scene);
    const fault = failCall(scene, guest, number, isOutage);
    const failure = await run(scene).then(
      () => undefined,
      (error) => scene.site.checks.expectOrdinary(error),
    );
    fault.end();
    const story = `call ${number} (${fault.call}) failed, and the command said: ${failure?.message ?? 'done'}\n`;
    const settle = async (holds) => {
      const untilMs = clock.nowMs() + SETTLING_MS;
      for (; ; await sleep(clock, 250)) {
        const now = await describeSite(scene);
        if (holds(now) || clock.nowMs() > untilMs) return now;
      }
    };
    // Only an outage can leave a command unable to finish or to undo its work, and then it must not deny that.
    const isUnfinished = failure && isOutage && !/Nothing was changed/.test(failure.message);
    if (failure && !isUnfinished) {
      // A mirrored log leaves a pool that fails, as it would with no command.
      const mayChangePools = fault.place.startsWith('ssd') && before.disks.vm1.copies > 1;
      const like = (now) => (mayChangePools ? withPoolsOf(now, before) : before);
      const now = await settle((found) => isDeepStrictEqual(found, like(found)) && !scene.record.shared.stale);
      expect(now, story).to.deep.equal(like(now));
    }
    const isEnough = (isUnfinished && isDoneButForFiles) || isDone;
    if (failure && !(isUnfinished && isEnough(await settle(isEnough))))
      await run(scene).catch((error) => expect.fail(`${story}The retry said: ${error.message}`));
    const after = await settle(isEnough);
    expect(isEnough(after), `${story}${JSON.stringify(after)}`).to.equal(true);
    expect(await guest.stop(), `${story}The guest's errors`).to.deep.equal([]);
    await scene.expectWhole();
    return fault.call !== undefined;
  });
}

function withPoolsOf({ disks: { vm1 } }, site) {
  return { ...site, disks: { ...site.disks, vm1: { ...site.disks.vm1, pools: vm1.pools } } };
}

function keepBusy({ guest, site }) {
  const running = { isReading: false, isOver: false };
  const { failedReads, failures } = guest.model;
  const working = (async () => {
    for (let count = 0; !running.isOver; count++) {
      const kind = ['write', 'read', 'write', 'flush'][count % 4];
      running.isReading = kind === 'read';
      await guest.request(kind);
      running.isReading = false;
      await sleep(site.clock, count < 8 ? 5 : 500);
    }
  })();
  running.stop = () => ((running.isOver = true), working.then(() => [...failures, ...failedReads].map(String)));
  return running;
}

function failCall({ site }, guest, number, isOutage) {
  const placeOf = (target) => (/^\/(catalog|ssd\d?)/.exec(target) ?? [])[1] ?? 'datastores';
  const fault = { call: undefined, place: '', end: () => site.troubles.delete(trouble) };
  let [left, outage] = [number, undefined];
  function trouble(host, operation, target) {
    if (operation === 'reply' || operation === 'statfs' || BACKGROUND.test(target)) return undefined;
    // A guest whose own read fails is rightly told so.
    if (operation === 'read' && guest.isReading && /^image$|\.seg$/.test(target)) return undefined;
    const place = placeOf(target);
    if (outage?.place === place && site.clock.nowMs() < outage.untilMs) return { error: 'EIO' };
    if ((isOutage && place.startsWith('ssd')) || --left !== 0) return undefined;
    Object.assign(fault, { place, call: `${operation} ${target} on host ${host.id}` });
    if (isOutage) outage = { place, untilMs: site.clock.nowMs() + OUTAGE_MS };
    return { error: 'EIO' };
  }
  site.troubles.add(trouble);
  return fault;
}
