"""The proving ground: seeded problems whose right answers are known without the product."""
