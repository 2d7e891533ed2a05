// Writes to a staged disk and reads it back: UV_THREADPOOL_SIZE=64 node examples/disk.js IMAGE POOL
import { openDisk } from 'forebay';

const [image = 'example.raw', staging] = process.argv.slice(2);
const disk = await openDisk(image, { size: '64M', staging });
try {
  await disk.write(4096, Buffer.from('durable'));
  console.log(`Staged: ${disk.status().dirtyBytes} bytes`);
  console.log(`Read back: ${Buffer.from(await disk.read(4096, 7))}`);
} finally {
  await disk.close();
}
console.log(`${image} is complete.`);
