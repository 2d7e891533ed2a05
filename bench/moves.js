/** What moves cost a guest. */
import { mkdirSync } from 'node:fs';
import { Cluster, places } from '../test/support/cluster.js';
import { againstTarget, discardServer, interleave, requestRate, withinTarget } from './measure.js';
import { SIZE, WORKLOADS, writeImage } from './peers.js';

const STORAGE = { pools: places({ capacity: '8G' }, 'one', 'two'), datastores: places({}, 'x', 'y'), destage: {} };

const add = (cluster) => cluster.must('a', 'disk', 'add', 'vm', '--image', 'x/vm.raw', '--pool', 'one');

async function move(cluster, request) {
  await cluster.ask('a', { disk: 'vm', ...request });
  if (!request.host) await cluster.ask('a', { disk: 'vm', ...request, command: 'awaitMove' });
}

/** The image goes to and fro for as long as the guest writes. */
export async function moving(box, { runs, seconds }) {
  const cluster = new Cluster(box, STORAGE);
  const rows = [['a full 1 GiB image (requests/s)', 'at rest', 'moving', 'ratio', 'target', '']];
  for (const { name, job } of WORKLOADS.slice(0, 3)) {
    const measure = async (isMoving) => {
      await writeImage(box, 'x/vm.raw');
      const server = await cluster.launch('a');
      await add(cluster);
      let isOver = !isMoving;
      const shuttle = async () => {
        for (let count = 1; !isOver; count++)
          await move(cluster, { command: 'moveImage', datastores: ['xy'[count % 2]] });
      };
      const shuttling = shuttle();
      const rate = await requestRate(box, cluster.uri('a', 'vm'), { ...job, size: SIZE }, seconds);
      isOver = true;
      await shuttling;
      await discardServer(box, server, 'catalog', 'one', 'two', 'x', 'y');
      for (const directory of 'xy') mkdirSync(box.path(directory));
      return rate;
    };
    const { resting, moved } = await interleave(name, runs, {
      resting: () => measure(false),
      moved: () => measure(true),
    });
    rows.push([name, Math.round(resting), Math.round(moved), ...againstTarget(moved / resting, 0.8)]);
  }
  return rows;
}

/** fio verifies what it wrote, and fails on any error. */
export async function switching(box, { runs }) {
  const cluster = await Cluster.of(box, ['a', 'b'], STORAGE);
  await box.must('dd', 'if=/dev/urandom', 'of=x/vm.raw', 'bs=1M', 'count=128', 'conv=fsync');
  await add(cluster);
  const job = { rw: 'randwrite', bs: '4k', iodepth: 32, size: '128M', verify: 'crc32c', verify_state_save: 0 };
  const ways = {
    'to another datastore': (at) => ({ command: 'moveImage', datastores: ['xy'[at]] }),
    'to two datastores, and back': (at) => ({ command: 'moveImage', datastores: at ? ['x', 'y'] : ['x'] }),
    'to another pool': (at) => ({ command: 'moveLog', pools: [['one', 'two'][at]] }),
    'to another host': (at) => ({ command: 'move', host: 'ab'[at] }),
  };
  const rows = [[`${2 * runs} moves under fio --verify`, 'longest request (s)', 'target', '']];
  for (const [name, requestOf] of Object.entries(ways)) {
    let [isOver, longestNs] = [false, 0];
    const verify = async () => {
      while (!isOver) {
        const { read, write } = await box.fio(cluster.uri('a', 'vm'), {
          ...job,
          verify_backlog: 4096,
          rate_iops: ',4000',
        });
        longestNs = Math.max(longestNs, read.lat_ns.max, write.lat_ns.max);
      }
    };
    const shuttle = async () => {
      await cluster.ask('a', { command: 'drain', disk: 'vm' });
      for (let count = 1; count <= 2 * runs; count++) {
        await cluster.until('a', 'a backlog', ({ disks }) => disks[0].dirtyBytes > count * 2 ** 22);
        await move(cluster, requestOf(count % 2));
      }
      isOver = true;
    };
    await Promise.all([verify(), shuttle()]);
    rows.push([name, ...withinTarget(longestNs / 1e9, 1)]);
  }
  return rows;
}
