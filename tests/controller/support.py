import asyncio


async def until(probe):
    async with asyncio.timeout(60):
        while not probe():
            await asyncio.sleep(0.005)
