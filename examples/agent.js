// Serves a disk over NBD until Ctrl-C: UV_THREADPOOL_SIZE=256 node examples/agent.js CONFIG DISK
import { once } from 'node:events';
import { startAgent } from 'forebay';

const [configFile = 'forebay.yaml', name = 'example'] = process.argv.slice(2);
const interrupted = once(process, 'SIGINT');
const agent = await startAgent(configFile);
try {
  const { disks } = await agent.status();
  if (!disks.some((disk) => disk.name === name)) await agent.createDisk(name, { size: '1G' });
  console.log(`Serving ${(await agent.uris(name)).join(' and ')}`);
  await interrupted;
} finally {
  await agent.stop();
}
