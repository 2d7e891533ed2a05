/** What one disk loses by being a cluster's: the lease, the plan and the routing. */
import { Cluster, startRedis } from '../test/support/cluster.js';
import { againstTarget, discardServer, interleave, requestRate, withBaseline } from './measure.js';
import { SIZE, WORKLOADS, writeImage } from './peers.js';

export async function agent(box, { runs, seconds, workload, baseline }) {
  const redis = await startRedis(box);
  const cluster = new Cluster(box, { redis: redis.url, pools: { ssd: { path: 'ssd', capacity: '16G' } }, destage: {} });
  const rows = [['one disk (requests/s)', 'serve', 'agent', 'ratio', 'target', '']];
  for (const { name, job } of WORKLOADS.filter((it) => it.name.includes(workload))) {
    for (const image of ['lone.raw', 'slow/vm.raw']) await writeImage(box, image);
    const measure = (uri) => requestRate(box, uri, { ...job, size: SIZE }, seconds);
    const servers = {
      async serve() {
        const server = await box.serve('lone.raw', '--staging-size', '16G');
        return measure(box.uri()).finally(() => discardServer(box, server, 'lone.raw.forebay'));
      },
      async agent() {
        const server = await cluster.launch('a');
        await cluster.must('a', 'disk', 'add', 'vm', '--image', 'slow/vm.raw');
        return measure(cluster.uri('a', 'vm')).finally(() =>
          discardServer(box, server, 'catalog', 'ssd', 'slow/vm.raw.forebay-cluster'),
        );
      },
    };
    const rates = await interleave(name, runs, withBaseline(box, baseline, servers));
    for (const build of baseline ? ['', ', baseline'] : ['']) {
      const [alone, inCluster] = [rates[`serve${build}`], rates[`agent${build}`]];
      rows.push([name + build, Math.round(alone), Math.round(inCluster), ...againstTarget(inCluster / alone, 0.95)]);
    }
  }
  return rows;
}
